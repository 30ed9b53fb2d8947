#!/usr/bin/env bash
# Install R if it is missing, then this package into .venv.
# With the argument "dev", also install what the tests and linters need.
set -euo pipefail
cd "$(dirname "$0")/.."
python=${PYTHON:-python3}

apt_install() {
  local sudo=""
  [ "$(id -u)" = 0 ] || sudo=sudo
  echo "Installing with apt: $*"
  $sudo apt-get update -qq
  $sudo env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@"
}

if ! command -v R >/dev/null; then
  if ! command -v apt-get >/dev/null; then
    echo "R is missing. Install it, then run this again:" >&2
    echo "  $("$python" pearsoncorr/rbridge/installation.py)" >&2
    exit 2
  fi
  # Without OpenBLAS, R gets the reference BLAS, which is slower on large models.
  apt_install r-base-core r-recommended libopenblas0-pthread
fi

target=.
if [ "${1:-}" = dev ]; then
  target='.[dev]'
  missing=$(Rscript --vanilla -e 'cat(setdiff(readLines("scripts/r-packages.txt"), .packages(TRUE)))')
  if [ -n "$missing" ] && command -v apt-get >/dev/null; then
    # shellcheck disable=SC2046,SC2086
    apt_install $(printf 'r-cran-%s ' $missing | tr '[:upper:]' '[:lower:]')
  elif [ -n "$missing" ]; then
    echo "The tests need more R packages. Install them, then run this again:" >&2
    echo "  Rscript -e 'install.packages(commandArgs(TRUE), repos = \"https://cloud.r-project.org\")' $missing" >&2
    exit 2
  fi
fi

if [ ! -x .venv/bin/pip ]; then
  # Debian's own Python lacks venv until this package is installed.
  "$python" -c 'import ensurepip' 2>/dev/null || apt_install python3-venv
  "$python" -m venv .venv
fi

# A new R may need another rpy2, which installing would not replace, but a repair does.
expected="$(R --version | sed -n 1p) $(cksum <pyproject.toml)"
if ! grep -qsF "$expected $target" .venv/installed; then
  echo "Installing pearsoncorr into .venv"
  .venv/bin/python -m pip install --quiet --editable "$target"
  .venv/bin/pearsoncorr doctor --repair >/dev/null
  echo "$expected $target" >.venv/installed
fi
