PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: run test test-slow lint docs bench pictures

run: $(VENV)/.core
	@$(BIN)/offpol demo

test: MARKS := not slow
test-slow: MARKS := slow

# Many tests start a new Python, which would compile the source again wherever bytecode is not written.
test test-slow: $(VENV)/.dev
	$(BIN)/python -m compileall -q offpol_gym offpol_agents
	$(BIN)/pytest -n auto --dist worksteal -m "$(MARKS)"

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# ruff, on the path, lays out the signatures.
docs: $(VENV)/.dev
	PATH="$(abspath $(BIN)):$$PATH" mkdocs build --strict

SPEED := steps sparse frames pipelines continuous engine sweeps rollouts logs evaluation_scale policies
ACCURACY := auto choosing trust trust_actions trust_public evaluation

bench: $(VENV)/.dev
	$(BIN)/pip install --quiet -e ".[benchmarks]"
	@status=0; for name in $(addprefix speed.,$(SPEED)) $(addprefix accuracy.,$(ACCURACY)); do \
		echo "== $$name"; $(BIN)/python -m benchmarks.$$name || status=1; \
	done; exit $$status

# The picture of a report needs Chromium.
pictures: $(VENV)/.dev
	$(BIN)/offpol watch fourrooms etd --alpha 2^-11 --steps 40000 --frames 40 --gif docs/images/learning.gif
	$(BIN)/offpol watch collision etd --alpha 2^-8 --steps 20000 --png docs/images/collision_learning.png
	$(BIN)/offpol watch linearquadratic td --steps 3000 --png docs/images/pole.png
	$(BIN)/python docs/draw_worlds.py docs/images/worlds.png
	$(BIN)/python docs/draw_tutorial.py docs/images/tutorial.png
	cd $$(mktemp -d) && $(abspath $(BIN))/python $(CURDIR)/examples/sweep_and_plot.py && cp collision.png $(CURDIR)/docs/images/
	cd $$(mktemp -d) && $(abspath $(BIN))/python $(CURDIR)/examples/icu_sepsis.py && chromium --headless --hide-scrollbars \
		$$([ $$(id -u) = 0 ] && echo --no-sandbox) --window-size=960,990 --screenshot=$(CURDIR)/docs/images/report.png icu_sepsis.html
	cd docs/images && $(abspath $(BIN))/python $(CURDIR)/examples/horde.py
	cd docs/images && $(abspath $(BIN))/python $(CURDIR)/examples/baird_figures.py

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet -e .
	@touch $@

# torch goes first and pinned, so that pip takes a CPU build of that release if its index offers one.
$(VENV)/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet torch==2.13.0
	$(BIN)/pip install --quiet -e ".[dev]"
	@touch $@ $(VENV)/.core
