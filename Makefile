# Every target sets up what it needs in .venv.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/pip install --quiet --no-compile --constraint constraints.txt

# Installing skips bytecode, so it must be cached at first import, or every process would compile torch again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo demo-llm test test-quick test-gpu test-vllm test-oldest test-newest lint format bench docs

demo: $(VENV)/has-mujoco $(VENV)/has-plots
	$(BIN)/python examples/demo.py
	$(BIN)/python examples/demo_maze.py

demo-llm: $(VENV)/has-llm $(VENV)/has-plots
	$(BIN)/python examples/demo_llm.py

test: $(VENV)/has-dev
	$(BIN)/pytest -n 2 --dist worksteal

test-quick: $(VENV)/has-dev
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow" --first-cases

# The venv's torch must be a CUDA build, as PyPI's is. Without a GPU, every test is skipped.
test-gpu: $(VENV)/has-dev
	TTPO_TEST_GPU=1 $(BIN)/pytest -m device

test-vllm:
	bash tests/vllm/run.sh

test-oldest test-newest:
	bash tests/versions/run.sh $(@:test-%=%)

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

format: $(VENV)/has-dev
	$(BIN)/ruff check --fix .
	$(BIN)/ruff format .

bench: $(VENV)/has-dev
	$(INSTALL) rltools
	$(BIN)/python -m benchmarks.speed_targets
	$(BIN)/python -m benchmarks.snapshot_costs
	$(BIN)/python -m benchmarks.llm_speed

docs: $(VENV)/has-dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

# torch goes first and pinned, so that no other package pulls in another build.
$(VENV)/has-torch: constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) torch==2.13.0
	touch $@

$(VENV)/has-%: setup.py $(VENV)/has-torch
	$(INSTALL) --editable ".[$*]"
	touch $@
