PYTHON ?= python3
BIN := .venv/bin
FOLDERS := agent plugins simulators migrations

.PHONY: demo test lint docs typing-links

demo: .venv/run.stamp
	$(BIN)/sidecut demo $(ARGS)

test: .venv/test.stamp
	$(BIN)/pytest -n 2 --dist worksteal $(ARGS)

lint: .venv/lint.stamp typing-links
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	MYPYPATH=build/typing $(BIN)/mypy -p sidecut
	$(BIN)/lint-imports

docs: .venv/run.stamp
	$(BIN)/python docs/generate.py

# mypy cannot follow the package-dir mapping of pyproject.toml, so it gets the same tree as links.
typing-links:
	mkdir -p build/typing/sidecut
	for folder in $(FOLDERS); do ln -sfn ../../../$$folder build/typing/sidecut/$$folder; done

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/run.stamp: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet -e .
	touch $@

.venv/test.stamp: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet -e ".[test]"
	touch $@

.venv/lint.stamp: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet -e ".[test,lint]"
	touch $@
