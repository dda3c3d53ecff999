# uv is fetched into a private environment when it is not installed.
UV := $(shell command -v uv 2>/dev/null || echo .uv/bin/uv)
PYTEST := pytest -n auto --maxprocesses 4

.PHONY: demo test test-all test-manual lint wheel bench claims notebooks

demo: | $(UV)
	$(UV) run --locked bayesda run spekf-2

test: | $(UV)
	$(UV) run --locked $(PYTEST) --dist loadfile -m "not slow"

test-all: | $(UV)
	$(UV) run --locked $(PYTEST) --dist loadfile

test-manual: | $(UV)
	$(UV) run --locked --group manual $(PYTEST) --dist loadfile tests/manual

lint: | $(UV)
	$(UV) run --locked ruff check .
	$(UV) run --locked ruff format --check .
	$(UV) run --locked mypy
	$(UV) run --locked lint-imports --no-cache

notebooks: | $(UV)
	$(UV) run --locked --group manual python notebooks/render.py notebooks/*.ipynb

bench: | $(UV)
	$(UV) run --locked python benchmarks/suite.py
	$(UV) run --locked python benchmarks/growth.py
	$(UV) run --locked python benchmarks/tracers.py

claims: | $(UV)
	$(UV) run --locked bayesda reproduce branicki
	$(UV) run --locked bayesda reproduce law-stuart
	$(UV) run --locked bayesda reproduce chen-majda
	$(UV) run --locked bayesda reproduce majda-lecture
	$(UV) run --locked bayesda reproduce dapper
	$(UV) run --locked python benchmarks/claims_page.py results

wheel: | $(UV)
	$(UV) build --out-dir dist

.uv/bin/uv:
	python3 -m venv .uv
	.uv/bin/pip install --quiet uv
