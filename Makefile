PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint

.venv/.ready: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[dev]"
	touch $@

test: .venv/.ready
	$(BIN)/python -m pytest -n 2 --dist loadfile

# mypy needs the source folders laid out as they install.
lint: .venv/.ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	mkdir -p build/typed/basinscope
	rm -rf build/typed/basinscope/*
	cp -R basinscope/* models analysis sweeps build/typed/basinscope/
	cd build/typed && ../../$(BIN)/mypy --config-file ../../pyproject.toml -p basinscope
