# conda env create -f environment.yml && conda activate nimble
# The dependencies are declared in pyproject.toml. In this environment, run_all.py makes no .venv/.
# Agama, the paper's engine for the equilibrium mocks, is optional: docs/mocks.md says how to add it.
name: nimble
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12  # not the newest, for which some dependencies have no wheels yet
  - pip
  - pip:
      - --prefer-binary
      - -e .[lab,test]
