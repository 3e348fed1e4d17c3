name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  check:
    runs-on: ubuntu-latest
    timeout-minutes: 25
    strategy:
      fail-fast: false
      matrix:
        stage: [lint, test-3.11, test-3.12, lowest, docs, packages]
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # "packages" installs from this repository
      - uses: actions/setup-python@v5
        with:
          python-version: |
            3.12
            3.11
      - run: .ci/run ${{ matrix.stage }}
