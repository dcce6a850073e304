# shellcheck shell=bash
# Part of ./dev: cross-compiles the core, and runs a Windows CPython under Wine on the installed
# lavapipe. What Wine lacks is made up for in .ci/wine/sitecustomize.py, and never in the library.
# shellcheck disable=SC2154 # ./dev and conda.sh set $root, $venv, $cache and $debian.

windows_version=3.14
windows_tag=cp${windows_version/./}
windows_python=$cache/windows-$windows_version
windows_packages=$root/.dev/windows-packages
cross_compiler=x86_64-w64-mingw32-gcc-win32

find_wine() {
  local candidate
  for candidate in /usr/lib/wine/wine64 /usr/lib/wine/wine wine64 wine; do
    command -v "$candidate" && return
  done
  die "this needs Wine; install wine64"
}

# Installs Windows wheels $2... into folder $1. pip follows this machine's markers, so colorama is named.
install_for_windows() {
  local target=$1
  shift
  "$venv/bin/python" -m pip install --quiet --disable-pip-version-check --target "$target" \
    --platform win_amd64 --python-version "$windows_version" --only-binary :all: --no-compile \
    colorama "$@" >&2
}

prepare_windows() {
  [[ $(uname -m) == x86_64 ]] || die "the Windows build runs only on an x86-64 machine"
  ((debian < 12)) || install_packages wine64 gcc-mingw-w64-x86-64-win32 xvfb xauth
  command -v "$cross_compiler" >/dev/null || die "this needs $cross_compiler; install MinGW-w64"
  command -v xvfb-run >/dev/null || die "this needs xvfb-run; install Xvfb"
  wine=$(find_wine)
  conda_environment "$windows_python" --platform win-64 "python=$windows_version"

  local wanted requirements
  wanted=$(digest <pyproject.toml)
  if ! is_current "$windows_packages/stamp" "$wanted"; then
    say "installing Python packages for Windows"
    mapfile -t requirements < <("$venv/bin/python" -c 'import tomllib
project = tomllib.load(open("pyproject.toml", "rb"))["project"]
print(*project["dependencies"], *project["optional-dependencies"]["test"], sep="\n")')
    rm -rf "$windows_packages"
    install_for_windows "$windows_packages" "${requirements[@]}"
    echo "$wanted" >"$windows_packages/stamp"
  fi
  build_windows_core
}

build_windows_core() {
  local stamp=.dev/core-windows.stamp sources source name built=(reclaim/_core/*.pyd)
  sources=$(core_digest)
  if is_current "$stamp" "$sources" && ((${#built[@]})); then return; fi
  say "building the core for Windows"
  rm -f "$stamp"
  mkdir -p build/windows
  for source in reclaim/_core/*.pyx; do
    name=$(basename "$source" .pyx)
    "$venv/bin/python" -m cython -3 -X freethreading_compatible=True "$source" \
      -o "build/windows/$name.c"
    "$cross_compiler" -O2 -s -fwrapv -Werror=implicit-function-declaration -shared -static-libgcc \
      -Ireclaim/_core -I"$windows_python/include" "build/windows/$name.c" \
      "$windows_python/python${windows_version/./}.dll" -lws2_32 \
      -o "reclaim/_core/$name.$windows_tag-win_amd64.pyd"
  done
  echo "$sources" >"$stamp"
}

# Runs the Windows Python with the packages of folders $1, separated by `;`, and arguments $2...
run_on_windows() (
  local drivers=(/usr/share/vulkan/icd.d/lvp_icd*.json)
  ((${#drivers[@]})) || die "this needs lavapipe; install mesa-vulkan-drivers"
  export WINEPREFIX=$cache/wine-prefix WINEDEBUG=-all
  export WINEDLLOVERRIDES='mscoree,mshtml=;winemenubuilder.exe,winedbg.exe='
  export PYTHONPATH="$root/.ci/wine;$1" PYTHONPYCACHEPREFIX=$root/.dev/windows-bytecode
  # Wine lists no layers, so the machine's own runs beneath it.
  export VK_DRIVER_FILES=${drivers[0]} VK_INSTANCE_LAYERS=VK_LAYER_KHRONOS_validation
  unset VK_LAYER_PATH VK_ICD_FILENAMES PYTHONHOME RECLAIM_REQUIRE_ALL_KINDS
  shift
  # Its streams must be pipes. Wine's own processes outlast Python, and need the display until then.
  # shellcheck disable=SC2016
  xvfb-run --auto-servernum bash -c '
    "$0" wineboot --init </dev/null >/dev/null 2>&1
    set -o pipefail
    : | "$0" "$@" 2>&1 | stdbuf -o0 tr -d "\r"' "$wine" "$windows_python/python.exe" "$@"
)
