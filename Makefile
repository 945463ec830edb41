# Targets for working on swarp-clip. Each sets up what it needs in .venv.

PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin

.PHONY: test test-slow fuzz lint demo paper completeness bench man clean bytecode

test: $(VENV)/.has-test bytecode
	"$(BIN)/python" -m pytest -n auto --dist worksteal -m "not slow" $(ARGS)

test-slow: $(VENV)/.has-test bytecode
	"$(BIN)/python" -m pytest -n auto --dist worksteal -m slow $(ARGS)

lint: $(VENV)/.has-lint $(VENV)/.has-test
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"

fuzz: $(VENV)/.has-test
	PYTHONPATH=tests "$(BIN)/python" -m support.fuzzing --keep build/fuzz $(ARGS)

bench: $(VENV)/.has-bench bytecode
	"$(BIN)/python" tests/benchmarks/run.py $(ARGS)

demo: $(VENV)/.has-plot
	"$(BIN)/python" -m swarpclip.simulate build/demo/frames --seeing-scatter 0.05 --track 5 --ghost 1.5 >/dev/null
	PATH="$(BIN):$$PATH" $(MAKE) -s -f docs/example/Makefile FRAMES=build/demo/frames OUT=build/demo compare
	"$(BIN)/python" docs/example/picture.py build/demo/before-after.png build/demo/mean.fits build/demo/filtered.fits

paper: $(VENV)/.has-plot
	"$(BIN)/python" docs/paper/reproduce.py

completeness: $(VENV)/.has-plot
	"$(BIN)/python" docs/completeness.py

man: $(VENV)/.has-plot
	"$(BIN)/python" docs/manual/generate.py

# Under PYTHONDONTWRITEBYTECODE, each run of a tool would otherwise compile the library again.
bytecode: | $(VENV)/pyvenv.cfg
	@"$(BIN)/python" -m compileall -q lib tools

clean:
	rm -rf build dist *.egg-info

$(VENV)/pyvenv.cfg:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=...")'
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra of pyproject.toml.
$(VENV)/.has-%: pyproject.toml | $(VENV)/pyvenv.cfg
	"$(BIN)/python" -m pip install --quiet --editable ".[$*]"
	@touch $@
