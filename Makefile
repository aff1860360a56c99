PYTHON ?= python3
BIN := .venv/bin
RELEASE := 2fa6f699e009caa00c92d680feda7e9c08eeab2d

.PHONY: demo studies bench gpu-check corpus sbml-suite test test-long test-slow test-newest test-rounding lint

# The kleptoparasitism basin map, and a coarse atlas with its bifurcation curves.
demo: .venv/.installed
	$(BIN)/basinscope sweep examples/kleptoparasitism_map.toml -o out/map.zarr --overwrite --figure out/map.png
	$(BIN)/basinscope sweep examples/kleptoparasitism_atlas.toml -p mu1=0.02:0.7:32 -p mu2=0.1:0.3:24 --samples 32 \
		-o out/atlas.zarr --overwrite
	$(BIN)/basinscope curves kleptoparasitism --over out/atlas.zarr --figure out/atlas.png

studies: .venv/.installed
	$(BIN)/python -m results.build

# basinscope beside its peers and its last release, which get an environment of their own. See docs/speed.md.
# SBML names stiff files to time beside libRoadRunner.
bench: .venv-bench/.installed .venv/cuda-plugin
	.venv-bench/bin/python -m benchmarks.peers $(ARGS)
	$(if $(ARGS),,.venv-bench/bin/python -m benchmarks.bifurcations)
	$(if $(ARGS),,.venv-bench/bin/python -m benchmarks.networks $(SBML))
	$(if $(ARGS),,.venv-bench/bin/python -m benchmarks.stability)
	$(if $(ARGS),,.venv-bench/bin/python -m benchmarks.henon)
	$(if $(ARGS),,.venv-bench/bin/python -m benchmarks.izhikevich)
	$(if $(ARGS),,.venv-bench/bin/python -m benchmarks.delays)
	$(if $(ARGS),,.venv-bench/bin/python -m benchmarks.noise)
	$(if $(ARGS),,.venv-bench/bin/python -m benchmarks.scale)

# A GPU's labels and times beside the CPU's. Where there is an NVIDIA driver, this installs the cuda extra first.
gpu-check: .venv/.installed
	if command -v nvidia-smi >/dev/null; then $(BIN)/python -m pip install --quiet -c constraints.txt -e ".[cuda]"; fi
	$(BIN)/python -m benchmarks.gpu_check

.venv-bench/.installed: pyproject.toml constraints.txt benchmarks/requirements.txt
	$(PYTHON) -m venv .venv-bench
	.venv-bench/bin/python -m pip install --quiet -c constraints.txt -r benchmarks/requirements.txt -e .
	.venv-bench/bin/python -m pip install --quiet --no-deps --upgrade --target .venv-bench/release \
		"git+file://$(CURDIR)@$(RELEASE)"
	touch $@

# Labels on published systems and then on generated ones, judged against an independent solver. See docs/corpus.md.
# BIOMODELS is the path of an archive or a folder of SBML files, which are then judged too.
corpus: .venv-corpus/.installed
	.venv-corpus/bin/python -m benchmarks.corpus $(ARGS); status=$$?; \
	$(if $(BIOMODELS),echo; .venv-corpus/bin/python -m benchmarks.corpus.networks "$(BIOMODELS)" || status=1;) \
	$(if $(ARGS),,echo; .venv-corpus/bin/python -m benchmarks.corpus.jumping || status=1;) \
	$(if $(ARGS),,echo; .venv-corpus/bin/python -m benchmarks.corpus --generated 300 &&) exit $$status

.venv-corpus/.installed: pyproject.toml constraints.txt benchmarks/corpus/requirements.txt
	$(PYTHON) -m venv .venv-corpus
	.venv-corpus/bin/python -m pip install --quiet -c constraints.txt -e .
	.venv-corpus/bin/python -m pip install --quiet --no-deps -r benchmarks/corpus/requirements.txt
	touch $@

# The SBML reader against the SBML test suite: make sbml-suite ARCHIVE=path/to/test-suite.tar.xz
sbml-suite: .venv/.installed
	$(BIN)/python benchmarks/sbml_suite.py $(ARCHIVE)

.venv/.installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=...")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -c constraints.txt -e .
	touch $@

# With the tools for development as well.
.venv/.ready: .venv/.installed
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[dev]"
	touch $@

# With JAX's CUDA plugin, XLA compiles for a GPU that is not there. It is kept apart, so that nothing else loads it.
.venv/cuda-plugin: .venv/.installed
	version=$$($(BIN)/python -c 'import jaxlib.version as v; print(v.__version__)'); \
	$(BIN)/python -m pip install --quiet --no-deps --upgrade --target $@ \
		jax-cuda13-plugin==$$version jax-cuda13-pjrt==$$version || echo "No CUDA plugin here: its counts are left out."

test: .venv/.ready
	$(BIN)/python -m pytest -n 2 --dist loadfile -m "not long and not slow"

# The tests that compile much or start processes. CI runs them too.
test-long: .venv/.ready .venv/cuda-plugin
	$(BIN)/python -m pytest -n 2 --dist loadfile -m "long and not slow"

# The tests that take minutes, which CI leaves out.
test-slow: .venv/.ready
	$(BIN)/python -m pytest -n 2 --dist loadfile -m slow

# The whole suite on Python 3.13, with every library at its newest.
test-newest: .venv/.ready
	EXTRA=dev .ci/versions newest -n 2 --dist loadfile

# The whole suite as older x86-64 processors round: XLA, OpenBLAS and NumPy are held to AVX2, and then to AVX.
test-rounding: .venv/.ready
	XLA_FLAGS=--xla_cpu_max_isa=AVX2 OPENBLAS_CORETYPE=Haswell \
		NPY_DISABLE_CPU_FEATURES="X86_V4 AVX512_ICL AVX512_SPR" $(MAKE) test test-long
	XLA_FLAGS=--xla_cpu_max_isa=AVX OPENBLAS_CORETYPE=Sandybridge \
		NPY_DISABLE_CPU_FEATURES="X86_V3 X86_V4 AVX512_ICL AVX512_SPR" $(MAKE) test test-long

lint: .venv/.ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy -p basinscope
