# shellcheck shell=bash
# Part of ./dev: builds the packages, installs each in a new place, and runs the demo from it.
# shellcheck disable=SC2154 # ./dev and windows.sh set the variables that are read here.

# Sets $scratch to a folder with an sdist, and a wheel that is built from it.
build_packages() {
  scratch=$(mktemp -d)
  trap 'rm -rf "$scratch"' EXIT
  say "building an sdist, and a wheel from it"
  # With the lock, since the build and another ./dev's set-up both write in the checkout.
  flock .dev/lock "$venv/bin/python" -m build --outdir "$scratch" . >"$scratch/log" 2>&1 ||
    { cat "$scratch/log" >&2; die "the build failed"; }
}

# Installs with pip's arguments $2... into a new venv $1.
install_in() {
  "$python" -m venv "$1"
  "$1/bin/python" -m pip install --quiet --disable-pip-version-check "${@:2}"
  write_launcher "$1/bin/python-$stack" ""
}

check_install() {
  local source installed url count=0
  export CFLAGS=-O0 # Three builds, to check the packaging and not the speed.
  build_packages
  url=git+$("$python" -c 'import pathlib; print(pathlib.Path.cwd().as_uri())')
  local sources=("$scratch"/*.whl "$scratch"/*.tar.gz "$url")
  ((${#sources[@]} == 3)) || die "the build did not make one wheel and one sdist"
  cd "$scratch" || exit
  unset PYTHONPATH
  for source in "${sources[@]}"; do
    say "installing ${source#"$scratch/"}"
    installed=$scratch/venv-$((++count))
    install_in "$installed" "$source"
    "$installed/bin/reclaim" --version
    "$installed/bin/python-$stack" "$installed/bin/reclaim" demo
  done
  say "the demo ran from all three; running the checks from the wheel"
  "$scratch/venv-1/bin/python-$stack" "$scratch/venv-1/bin/reclaim" check
}

build_wheels() {
  build_packages
  local plain=("$scratch"/*.whl) wheel=("$venv/bin/python" -m wheel)
  # The core needs only the C library, so there is nothing to patch: auditwheel checks and names it.
  "$venv/bin/python" -m auditwheel repair --patcher none --wheel-dir "$scratch/out" "${plain[0]}" >&2

  "${wheel[@]}" unpack --dest "$scratch/unpacked" "${plain[0]}" >/dev/null
  local contents=("$scratch"/unpacked/*)
  rm "${contents[0]}"/reclaim/{_core,auto/_native}/*.so
  cp --parents reclaim/{_core,auto/_native}/*.pyd "${contents[0]}"
  sed -i "s/^Tag: .*/Tag: $windows_tag-$windows_tag-win_amd64/" "${contents[0]}"/*.dist-info/WHEEL
  "${wheel[@]}" pack --dest-dir "$scratch/out" "${contents[0]}" >/dev/null

  local linux=("$scratch"/out/*manylinux*.whl) windows=("$scratch"/out/*win_amd64.whl)
  ((${#linux[@]} == 1 && ${#windows[@]} == 1)) || die "the build did not make one wheel of each"
  cd "$scratch" || exit
  unset PYTHONPATH
  say "running the demo from ${linux[0]##*/}, with no compiler"
  CC=false install_in "$scratch/linux" --only-binary :all: "${linux[0]}"
  PATH=$scratch/linux/bin "$scratch/linux/bin/python-$stack" -m reclaim demo
  say "running the demo from ${windows[0]##*/}, under Wine"
  install_for_windows "$scratch/windows" "${windows[0]}"
  run_on_windows "$scratch/windows" -m reclaim demo
  mkdir -p "$root/dist"
  cp "$scratch"/out/*.whl "$root/dist"
  say "both wheels are in dist/"
}
