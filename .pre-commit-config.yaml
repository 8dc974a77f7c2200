# The hooks run the tools of your environment, so they agree with .ci/run.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --fix --force-exclude
        language: system
        types_or: [python, jupyter]
      - id: ruff-format
        name: ruff format
        entry: ruff format --force-exclude
        language: system
        types_or: [python, jupyter, markdown]
      - id: notebook
        name: the tutorial's notebook
        entry: python scripts/make_notebook.py
        language: system
        files: ^docs/tutorials/equations\.
        pass_filenames: false
