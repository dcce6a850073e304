# shellcheck shell=bash
# Part of ./dev: what comes from conda-forge. Only --conda, --windows and `wheels` need it.

cache=${XDG_CACHE_HOME:-$HOME/.cache}/vulkan-reclaim

# Makes environment $1 from the other arguments, unless it is there. One that was cut off has no stamp.
conda_environment() {
  local prefix=$1
  shift
  is_current "$prefix/stamp" "$*" && return
  command -v micromamba >/dev/null ||
    die "this needs micromamba, for packages from conda-forge; see https://mamba.readthedocs.io"
  say "installing from conda-forge: $*"
  rm -rf "$prefix"
  MAMBA_ROOT_PREFIX=$cache/mamba micromamba create --quiet --yes --prefix "$prefix" \
    --override-channels --channel conda-forge "$@" >.dev/conda.log 2>&1 ||
    { cat .dev/conda.log >&2; die "micromamba failed"; }
  echo "$*" >"$prefix/stamp"
}

# Sets $conda and $python, for a version $1 such as 3.15 or 3.14t.
prepare_conda() {
  [[ $1 =~ ^3\.[0-9]+t?$ ]] || die "--conda takes a Python version, such as 3.15 or 3.14t"
  local interpreter=python=$1
  [[ $1 != *t ]] || interpreter=python-freethreading=${1%t}
  conda=$cache/conda-$1
  conda_environment "$conda" "$interpreter" 'mesa-lavapipe=26.2' 'vulkan-validation-layers=1.4.341' \
    libvulkan-loader
  # shellcheck disable=SC2034 # ./dev reads it.
  python=$conda/bin/python
}
