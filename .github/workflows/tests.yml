# Checked against its schema by `make lint`, but not yet run.
name: Tests

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    name: ${{ matrix.os }}, R ${{ matrix.r }}
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
        # One R on each side of 4.5, since they need different versions of rpy2.
        r: ["4.4", release]
        include:
          - r: "4.4"
            python: "3.11"
          - r: release
            python: "3.13"
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - uses: r-lib/actions/setup-r@v2
        with:
          r-version: ${{ matrix.r }}
          use-public-rspm: true
      - name: Let embedded R find its libraries
        if: runner.os == 'Linux'
        run: echo "LD_LIBRARY_PATH=$LD_LIBRARY_PATH:$(R RHOME)/lib" >>"$GITHUB_ENV"
      - name: Install the R packages that the tests use
        run: install.packages(setdiff(readLines("scripts/r-packages.txt"), .packages(TRUE)))
        shell: Rscript {0}
      - run: python -m pip install --editable ".[dev]"
      - run: pearsoncorr doctor
      - name: Lint, and build the site
        if: runner.os == 'Linux' && matrix.r == 'release'
        run: make lint docs BIN="$(dirname "$(command -v python)")" --assume-old=dev
      - run: python -m pytest -q -n 2 --dist loadfile
