PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed
WITH_CHRONOS := .venv/installed-chronos
QUICKSTART := runs/quickstart
DEMO := runs/demo
PORT ?= 8000
LINKED := .linked
PARTS := datamodules hpo lightning_modules strategies

PEERS := .venv-peers
DATA ?= ../shared/data

.PHONY: help install quickstart demo test test-all test-gpu test-wheel benchmark lint format

help: ## List the targets
	@grep -E '^[a-z-]+:.*## ' Makefile | sed -E 's/:.*## /\t/' | expand -t 14

install: $(INSTALLED) ## Create .venv and install metercast into it

$(INSTALLED): pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("metercast needs Python 3.11 or newer: run make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --constraint constraints.txt --editable '.[dev]'
	touch $@

$(WITH_CHRONOS): $(INSTALLED)
	$(BIN)/pip install --constraint constraints.txt --editable '.[chronos]'
	touch $@

quickstart: install ## Train, test and forecast on the synthetic demo fleet
	rm -rf $(QUICKSTART)
	$(BIN)/metercast fit --config configs/demo/quickstart.yaml --trainer.default_root_dir $(QUICKSTART)
	$(BIN)/metercast predict --ckpt_path $(QUICKSTART) --output $(QUICKSTART)/forecast.csv

demo: install ## Replay five weeks of the synthetic fleet, and serve them on PORT
	rm -rf $(DEMO)
	$(BIN)/python examples/daily_demo.py $(DEMO)
	$(BIN)/metercast monitor --archive $(DEMO)/archive --data.path $(DEMO)/load.csv --output $(DEMO)/monitor
	$(BIN)/metercast serve --archive $(DEMO)/archive --data.path $(DEMO)/load.csv --data.covariates $(DEMO)/weather.csv --port $(PORT)

test: lint $(WITH_CHRONOS) ## Run the linters, the type checker and the tests
	$(BIN)/pytest --numprocesses 2

test-all: lint $(WITH_CHRONOS) ## The same, with every model under every strategy
	$(BIN)/pytest --numprocesses 2 -m 'not gpu'

test-gpu: $(WITH_CHRONOS) ## Train and forecast with every model on a GPU
	$(BIN)/python -c 'import sys, torch; torch.cuda.is_available() or sys.exit("torch finds no CUDA GPU. Install a CUDA build of it into .venv.")'
	$(BIN)/pytest -m gpu

test-wheel: install ## Build the wheel, and use it outside the checkout
	.ci/check-wheel

benchmark: $(WITH_CHRONOS) $(PEERS)/installed ## Measure metercast beside its peers, on the fleets in DATA
	$(BIN)/python -m benchmarks.suite $(DATA) --part test --python $(CURDIR)/$(PEERS)/bin/python

$(PEERS)/installed: benchmarks/suite/requirements.txt
	$(PYTHON) -m venv $(PEERS)
	$(PEERS)/bin/pip install --requirement $<
	touch $@

lint: install ## Run ruff, mypy and import-linter
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	@# Neither follows `__path__`, so they get the package as the wheel has it, made of links.
	rm -rf $(LINKED)/metercast && mkdir -p $(LINKED)/metercast
	cd $(LINKED) && ln -sf ../pyproject.toml ../benchmarks .
	cd $(LINKED)/metercast && ln -s ../../metercast/[a-z]* ../../metercast/__init__.py $(PARTS:%=../../%) .
	cd $(LINKED) && $(abspath $(BIN))/mypy && $(abspath $(BIN))/lint-imports

format: install ## Format the code and sort its imports
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .
