PYTHON ?= python3
EXTRAS ?= dev
BIN := .venv/bin

.PHONY: install demo test lint

install: .venv/installed

.venv/installed: pyproject.toml infra/constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint infra/constraints.txt --editable ".[$(EXTRAS)]"
	touch $@

# Each demo gets its own folder: a run is never overwritten.
demo: install
	$(BIN)/xva run configs/demo/job.yaml --out runs/demo-$$(date +%Y%m%d-%H%M%S)

# Three files at a time keep two cores busy, as the cluster tests often wait. Those go first, being the longest.
# Ray lowers its workers' priority, so they would starve beside the other files. Bytecode is kept, as the tests start
# hundreds of processes.
test: export RAY_worker_niceness := 0
test: export PYTHONDONTWRITEBYTECODE :=
test: install
	OMP_NUM_THREADS=1 tests/offline.sh $(BIN)/pytest -n 3 --dist loadfile --no-loadscope-reorder

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
