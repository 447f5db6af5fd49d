name: CI

on:
  push:
    branches: [main]
  pull_request:
  schedule:
    # Weekly, since the development branches move when ours does not.
    - cron: "17 3 * * 1"
  workflow_dispatch:

permissions:
  contents: read

jobs:
  ci:
    name: Lint, manual, lowest versions, all tests and coverage
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          # The lowest dependency versions have no wheels past Python 3.12.
          python-version: "3.11"
      - run: bash .ci/run

  tests:
    name: ${{ matrix.os }}, Python ${{ matrix.python }}
    runs-on: ${{ matrix.os }}
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
        python: ["3.11", "3.12", "3.13", "3.14"]
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: python -m pip install ".[test]"
      - run: python -m pytest -q -n auto

  pysal-development:
    name: Development branches of libpysal and spreg
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.13"
      - run: python -m pip install ".[test]"
      - run: >-
          python -m pip install --upgrade
          git+https://github.com/pysal/libpysal.git
          git+https://github.com/pysal/spreg.git
      - run: python -m pytest -q -n auto
