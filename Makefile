# Every target builds .venv first. torch is pinned because an unpinned install can take a CUDA build of several GB.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test soak lint package docs

run: .venv/.ready
	$(BIN)/python train.py $(ARGS)

test: .venv/.ready
	$(BIN)/python -m pytest -q -n 2 -m "not soak" $(ARGS)

soak: .venv/.ready
	$(BIN)/python -m pytest -q -n 2 -m soak $(ARGS)

lint: .venv/.ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.ready
	$(BIN)/mkdocs build

package: .venv/.ready
	.ci/check-package

.venv/.ready: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet torch==2.13.0
	$(BIN)/python -m pip install --quiet torch==2.13.0 --editable ".[dev,docs]"
	touch $@
