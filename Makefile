# Each target sets up its own virtual environment. For a GPU: make demo DEVICE=gpu [CUDA_EXTRA=cuda13]
PYTHON ?= python3
VENV ?= .venv
DEVICE ?= cpu
CUDA_EXTRA ?= cuda12
RUN = $(VENV)/bin/python -m
CUDA = $(filter gpu,$(DEVICE))$(shell command -v nvidia-smi)

.PHONY: demo test long-test lint docs paper examples reliability daily-reliability bench daily-bench gpu

demo: $(VENV)/.has-experiments
	$(RUN) experiments.demo --device $(DEVICE) --kernels $(VENV)/kernels

test: $(VENV)/.has-test
	$(RUN) pytest -n 2 --dist loadfile -m "not long" $(TESTS)

long-test: $(VENV)/.has-test
	$(RUN) pytest -n 2 --dist worksteal -m long $(TESTS)

lint: $(VENV)/.has-lint
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy

docs: $(VENV)/.has-docs
	PATH="$(abspath $(VENV))/bin:$$PATH" $(RUN) zensical build --clean --strict

paper: $(VENV)/.has-experiments
	for script in figure1 table1 figure2 many_assets; do $(RUN) experiments.$$script --device $(DEVICE) || exit; done

examples: $(VENV)/.has-experiments
	for script in risk note_risk dynamics smiles stochastic chain exercise book; do $(RUN) experiments.$$script --device $(DEVICE) || exit; done

reliability: $(VENV)/.has-experiments
	$(RUN) experiments.reliability --device $(DEVICE)

daily-reliability: $(VENV)/.has-experiments
	$(RUN) experiments.reliability --device $(DEVICE) --daily

bench: $(VENV)/.has-peers
	$(RUN) experiments.benchmark --device $(DEVICE)

daily-bench: $(VENV)/.has-peers
	$(RUN) experiments.benchmark --device $(DEVICE) --daily

gpu: $(VENV)/.has-experiments
	$(RUN) experiments.devices --device gpu

$(VENV)/bin/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(VENV)/bin/python
	$(RUN) pip install --quiet --editable ".[$*]" $(if $(CUDA),"jax[$(CUDA_EXTRA)]")
	touch $@
