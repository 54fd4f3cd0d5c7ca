# Tools for Python projects. To use them, add "include: [warroom:python]" and grant "python_*".
# The sandbox needs an image such as python:3.13.
version: 1

tools:
  python_install:
    description: Install the project's dependencies into .venv, with the tool that matches its lock file.
    variants:
      - { when: uv.lock, run: uv sync --frozen }
      - when: [poetry.lock, { file: pyproject.toml, contains: "[tool.poetry]" }]
        run: poetry install
      - when: requirements.txt
        steps: [python3 -m venv .venv, .venv/bin/pip install -r requirements.txt]
      - when: [pyproject.toml, setup.py]
        steps: [python3 -m venv .venv, .venv/bin/pip install -e .]
    env: { POETRY_VIRTUALENVS_IN_PROJECT: true }
    hints:
      - pattern: Temporary failure in name resolution|Network is unreachable
        hint: The room cannot reach the index. That is the sandbox's "network", which only the operator can change.
    acceptRisk: true

  python_run:
    description: Run a Python file in the workspace, using .venv if it exists.
    variants:
      - { when: .venv/pyvenv.cfg, run: ".venv/bin/python {{path}} {{args}}" }
    run: python3 {{path}} {{args}}
    params:
      path: { type: path, required: true, mustExist: true }
      args: { type: array, allowDash: true, description: Arguments for the script. }
      input: { stdin: true, description: Text for its standard input. }
    env: &python { PYTHONUNBUFFERED: 1, PYTHONDONTWRITEBYTECODE: 1 }
    hints: &missing
      - { pattern: ModuleNotFoundError, hint: Run python_install first. }
    acceptRisk: true

  python_test:
    description: Run the tests, with pytest if .venv has it, and otherwise with unittest.
    variants:
      - { when: .venv/bin/pytest, run: .venv/bin/python -m pytest }
      - { when: .venv/pyvenv.cfg, run: .venv/bin/python -m unittest }
    run: python3 -m unittest
    params:
      match: { flag: -k, description: Only tests whose name contains this. }
      path: { type: path, mustExist: true, description: Only this file. }
    env: *python
    hints: *missing
    acceptRisk: true

  python_lint:
    description: Lint the code with ruff.
    variants:
      - { when: .venv/bin/ruff, run: .venv/bin/ruff check }
    run: ruff check
    params:
      fix: { type: boolean, flag: --fix }
      path: { type: path, default: . }
