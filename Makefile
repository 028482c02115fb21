# `make demo` and `make test` do their own set-up, in .venv.
.PHONY: demo test lint docs kafka registry benchmarks weights
BIN := .venv/bin

demo: .venv/.product
	$(BIN)/ocp-stream demo

test: .venv/.tools
	$(BIN)/pytest -n 4

lint: .venv/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.tools
	$(BIN)/mkdocs build --strict

kafka:
	python3 deploy/local_kafka.py

registry:
	python3 -m deploy.local_registry

benchmarks: .venv/.tools
	$(BIN)/python -m benchmarks $(ARGS)

weights: .venv/.product
	$(BIN)/python -m training weights.npy

# Any Python from 3.11 on will do. One that has Bytewax comes first, since the tests need that.
WITH_BYTEWAX := >=3.11,<3.13
FITS := import sys, ensurepip; sys.exit(not 11 <= sys.version_info.minor <= int(sys.argv[1]))

$(BIN)/pip:
	@for newest in 12 99; do \
	  for python in $(or $(PYTHON),python3 python3.14 python3.13 python3.12 python3.11); do \
	    if $$python -c '$(FITS)' $$newest 2>/dev/null; then exec $$python -m venv .venv; fi; \
	  done; \
	done; \
	if command -v uv >/dev/null; then \
	  exec uv venv --seed --allow-existing --no-project --python '$(WITH_BYTEWAX)' .venv; \
	fi; \
	echo "This needs Python 3.11 or later with its venv module (python3-venv on Debian), or else uv," >&2; \
	echo "which then fetches one. To name a Python that is not on the PATH, run:" >&2; \
	echo "make $(MAKECMDGOALS) PYTHON=/path/to/python3.12" >&2; \
	exit 1

.venv/.product: pyproject.toml | $(BIN)/pip
	@echo "Installing ocp-stream into .venv"
	$(BIN)/pip install --quiet --editable .
	@touch $@

.venv/.tools: pyproject.toml | $(BIN)/pip
	@$(BIN)/python -c '$(FITS)' 12 || uv venv --seed --clear --no-project --python '$(WITH_BYTEWAX)' .venv 2>/dev/null || { \
	  echo "This needs Bytewax, and so Python 3.11 or 3.12. Install uv, which then fetches one, or run:" >&2; \
	  echo "rm -r .venv && make $(MAKECMDGOALS) PYTHON=/path/to/python3.12" >&2; \
	  exit 1; }
	@echo "Installing ocp-stream and its test tools into .venv"
	$(BIN)/pip install --quiet --editable '.[dev]'
	@touch $@ .venv/.product
