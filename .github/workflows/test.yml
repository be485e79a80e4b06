name: test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
          cache: pip
      - name: LaTeX, without which the tests of the written tables and methods skip
        run: sudo apt-get update -q && sudo apt-get install -q -y --no-install-recommends texlive-latex-recommended poppler-utils
      - name: python run_all.py test, then the wheel
        run: bash .ci/run

  conda:
    runs-on: ubuntu-latest
    timeout-minutes: 20
    steps:
      - uses: actions/checkout@v6
      - uses: mamba-org/setup-micromamba@v3
      - name: environment.yml, and a fit in it
        run: bash .ci/conda
