name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

env:
  # The runners have no GPU, and torch's CPU builds are a tenth of the size.
  PIP_EXTRA_INDEX_URL: https://download.pytorch.org/whl/cpu

jobs:
  check:
    name: make ${{ matrix.targets }} with ${{ matrix.torch }}
    runs-on: ubuntu-latest
    timeout-minutes: 30
    strategy:
      fail-fast: false
      matrix:
        include:
          - { targets: lint docs notebooks, torch: torch==2.13.0, python: "3.12" }
          - { targets: test integrations, torch: torch==2.13.0, python: "3.12" }
          - { targets: cuda, torch: torch==2.13.0, python: "3.12" }
          - { targets: test, torch: torch==2.9.0, python: "3.10" }
          - { targets: test, torch: torch, python: "3.13" }
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      # Entries are named by their source, so an older cache is safe and mostly still serves.
      - uses: actions/cache@v4
        with:
          path: |
            build/compiled
            build/stand-in
          key: compiled-${{ strategy.job-index }}-${{ hashFiles('torchstiefel/_backends/**', 'tests/cuda/**') }}
          restore-keys: compiled-${{ strategy.job-index }}-
      - run: make ${{ matrix.targets }} TORCH=${{ matrix.torch }}

  wheel:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - run: make package
      - uses: actions/upload-artifact@v4
        with:
          name: dist
          path: dist/
