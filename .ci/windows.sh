# shellcheck shell=bash
# Part of ./dev: cross-compiles the core, and runs a Windows CPython under Wine on the installed
# lavapipe. What Wine lacks is made up for in .ci/wine/sitecustomize.py, and never in the library.
# shellcheck disable=SC2154 # ./dev and conda.sh set $root, $venv, $cache and $debian.

windows_version=3.14
windows_tag=cp${windows_version/./}
windows_python=$cache/windows-$windows_version
windows_packages=$root/.dev/windows-packages
wine_template=$cache/wine-template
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
  ((debian < 12)) || install_packages wine64 gcc-mingw-w64-x86-64-win32 xvfb
  command -v "$cross_compiler" >/dev/null || die "this needs $cross_compiler; install MinGW-w64"
  command -v Xvfb >/dev/null || die "this needs Xvfb; install it"
  wine=$(find_wine)
  wineserver=$(PATH=${wine%/*}:$PATH command -v wineserver) || die "this needs Wine's wineserver"
  make_wine_template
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
  for source in reclaim/{_core,auto/_native}/*.pyx; do
    name=$(basename "$source" .pyx)
    "$venv/bin/python" -m cython -3 -X freethreading_compatible=True "$source" \
      -o "build/windows/$name.c"
    "$cross_compiler" -O2 -s -fwrapv -Werror=implicit-function-declaration -shared -static-libgcc \
      -Ireclaim/_core -I"$windows_python/include" "build/windows/$name.c" \
      "$windows_python/python${windows_version/./}.dll" -lws2_32 \
      -o "${source%.pyx}.$windows_tag-win_amd64.pyd"
  done
  echo "$sources" >"$stamp"
}

# Wine needs some fixed addresses. With a random layout, Linux now and then puts a new process's heap
# there, and the process fails to start. Child processes inherit the fixed layout.
run_wine() {
  local fixed_layout=(setarch --addr-no-randomize)
  "${fixed_layout[@]}" true 2>/dev/null || fixed_layout=() # A container may forbid it.
  "${fixed_layout[@]}" "$wine" "$@"
}

# Ends every process of $WINEPREFIX, and waits for that.
stop_wine() {
  "$wineserver" --kill || true
  "$wineserver" --wait
}

use_wine_prefix() {
  export WINEPREFIX=$1 WINEDEBUG=-all
  export WINEDLLOVERRIDES='mscoree,mshtml=;winemenubuilder.exe,winedbg.exe='
}

make_wine_template() (
  local version
  version=$("$wine" --version)
  is_current "$wine_template/stamp" "$version" && return
  say "setting up $version"
  rm -rf "$wine_template"
  use_wine_prefix "$wine_template"
  DISPLAY='' run_wine wineboot --init >.dev/wine.log 2>&1 ||
    { cat .dev/wine.log >&2; die "wineboot failed"; }
  "$wineserver" --wait
  echo "$version" >"$wine_template/stamp"
)

# Runs the Windows Python with the packages of folders $1, separated by `;`, and arguments $2...
run_on_windows() (
  local drivers=(/usr/share/vulkan/icd.d/lvp_icd*.json)
  ((${#drivers[@]})) || die "this needs lavapipe; install mesa-vulkan-drivers"
  # A prefix for each run, so that its end can stop all that it started, and nothing else.
  run=$(mktemp -d "$cache/wine-run.XXXXXX")
  use_wine_prefix "$run/prefix"
  trap 'stop_wine; kill "${xvfb-}" 2>/dev/null || true; wait; rm -rf "$run"' EXIT
  cp --archive --link "$wine_template" "$WINEPREFIX"
  cp --remove-destination "$wine_template"/*.reg "$WINEPREFIX"

  mkfifo "$run/display"
  Xvfb -displayfd 3 -nolisten tcp -noreset -screen 0 640x480x24 3>"$run/display" >/dev/null 2>&1 &
  xvfb=$!
  read -r DISPLAY <"$run/display" || die "Xvfb did not start"
  export DISPLAY=:$DISPLAY

  # With their drive, since temporary folders are on another.
  local path="Z:$root/.ci/wine;Z:${1//;/;Z:}"
  export PYTHONPYCACHEPREFIX=Z:$root/.dev/windows-bytecode
  # Wine has no layers, so the machine's own runs beneath it, while sitecustomize.py puts it here.
  mkdir "$run/layers"
  export VK_LAYER_PATH=$run/layers VK_INSTANCE_LAYERS=VK_LAYER_KHRONOS_validation
  export VK_DRIVER_FILES=${drivers[0]} LAYER_FOLDER=$run/layers # Wine hides VK_* from Python.
  # Layer 1.3 gives this false alarm on a thread of its own, where Wine's callback would crash.
  export VK_LAYER_MESSAGE_ID_FILTER=UNASSIGNED-VkSemaphore-state-timeout
  unset VK_ICD_FILENAMES PYTHONHOME PYTHONDONTWRITEBYTECODE RECLAIM_REQUIRE_ALL_KINDS
  shift
  # Wine's services start here, or they would keep Python's streams open. Those must be pipes.
  "$wineserver" --persistent </dev/null >/dev/null 2>&1
  run_wine wineboot </dev/null >/dev/null 2>&1
  : | {
    status=0
    PYTHONPATH=$path run_wine "$windows_python/python.exe" "$@" 2>&1 || status=$?
    stop_wine # A child that is left would keep the pipe open.
    exit "$status"
  } | stdbuf -o0 tr -d '\r'
)
