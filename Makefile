# Every target sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip --disable-pip-version-check install --quiet --constraint constraints.txt

.PHONY: demo test bench wheel-check

demo: .venv/.installed
	mkdir -p out
	$(BIN)/unfolded-vb simulate --out out/demo.npz --snr 0
	$(BIN)/unfolded-vb infer out/demo.npz --out out/demo-result.npz --plot out/demo.png

test: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile --quiet

bench: .venv/.installed-dev
	$(BIN)/python -m benchmarks.speed

wheel-check: .venv/.installed-dev
	.ci/check-wheel

.venv/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(PIP) torch==2.13.0
	$(PIP) --editable .
	touch $@

.venv/.installed-dev: .venv/.installed
	$(PIP) --editable '.[dev,sionna,dask,sigmf,csi]'
	touch $@
