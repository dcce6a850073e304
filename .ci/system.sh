# shellcheck shell=bash
# Part of ./dev: finds Python, a compiler and Vulkan. Installs them on Debian, names them elsewhere.

say() { echo "dev: $*" >&2; }
die() { say "$@"; exit 1; }

# Prints Debian's release number (99 for testing and unstable), or 0 on any other system.
debian_release() (
  # shellcheck source=/dev/null
  [[ ! -e /etc/os-release ]] || source /etc/os-release
  if [[ ${ID-} == debian ]]; then echo "${VERSION_ID:-99}"; else echo 0; fi
)
debian=$(debian_release)

install_packages() {
  local package missing=() as_root=()
  for package; do
    [[ $(dpkg-query --show --showformat '${db:Status-Status}' "$package" 2>/dev/null) == installed* ]] ||
      missing+=("$package")
  done
  ((${#missing[@]})) || return 0
  say "installing missing system packages: ${missing[*]}"
  local by_hand="as root, run: apt-get update && apt-get install ${missing[*]}"
  if ((EUID != 0)); then
    as_root=(sudo)
    sudo true 2>/dev/null || die "that needs root, and sudo did not give it; $by_hand"
  fi
  local apt=("${as_root[@]}" env DEBIAN_FRONTEND=noninteractive
    apt-get -qq -o DPkg::Lock::Timeout=300 -o Acquire::Retries=3)
  # One broken third-party source fails the update, though Debian's own lists arrive.
  "${apt[@]}" update >&2 || true
  "${apt[@]}" install --yes --no-install-recommends "${missing[@]}" >.dev/apt.log ||
    die "apt-get failed (see .dev/apt.log); $by_hand"
}

is_supported_python() {
  "$1" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null
}

# Sets $python if it is empty. $1 is the command that is about to run.
prepare_system() {
  if [[ $python ]]; then
    is_supported_python "$python" || die "$python is not Python 3.11 or newer"
  elif is_supported_python python3; then
    python=python3
  elif ((debian >= 12)); then
    python=/usr/bin/python3
  else
    die "install Python 3.11 or newer, with its headers and venv module, or name it with --python"
  fi

  if ((debian >= 12)); then
    local packages=(ca-certificates gcc libc6-dev)
    if ! is_supported_python "$python" ||
      [[ $("$python" -c 'import sys; print(sys.base_prefix)') == /usr ]]; then
      packages+=(python3 python3-dev python3-venv)
    fi
    [[ $1 == lint ]] || packages+=(libvulkan1 mesa-vulkan-drivers vulkan-validationlayers)
    [[ $1 != test ]] || packages+=(xvfb libx11-6 libx11-xcb1) # For the example's window.
    [[ $1 != check-install ]] || packages+=(git)
    install_packages "${packages[@]}"
  fi

  local compiler=${CC:-cc}
  command -v "${compiler%% *}" >/dev/null || die "install a C compiler, such as gcc"
  "$python" -c 'import ensurepip' 2>/dev/null ||
    die "install the venv module of $python (often the package python3-venv)"
  [[ -e $("$python" -c 'import sysconfig; print(sysconfig.get_path("include"))')/Python.h ]] ||
    die "install the headers of $python (often the package python3-dev or python3-devel)"
}
