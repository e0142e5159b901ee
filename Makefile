# Each target sets up what it needs, Debian packages included.
PYTHON ?= python3
SOURCES := edge export tools tests
TEST_PACKAGES := python3-venv python3-dev gcc libc6-dev git openssl portaudio19-dev mosquitto \
	pulseaudio pulseaudio-utils libasound2-plugins espeak-ng flite chromium chromium-headless-shell \
	libvulkan1 systemd postgresql pgbouncer qemu-user procps gpsd gpsd-clients

.PHONY: demo test test-release quick lint constraints bench models

demo: .venv-demo/ready
	.venv-demo/bin/earmark demo $(if $(FILE),"$(FILE)")

# The tests start Earmark a thousand times, so Python must cache its bytecode.
unexport PYTHONDONTWRITEBYTECODE
# Many tests wait for a timer or a broker, so four workers keep two cores busy.
PYTEST := .venv/bin/pytest --dist loadfile --no-loadscope-reorder

test: lint
	$(PYTEST) -n 4

# What is too slow for every change: installs, emulation, systemd and repeated training.
test-release: .venv/ready
	tools/need-packages firefox-esr openssh-server openssh-client e2fsprogs \
		buildah bubblewrap mmdebstrap iproute2
	$(PYTEST) -n 2 -m release

quick: lint
	$(PYTEST) -n 2 -m 'not slow and not release' tests/edge tests/project

lint: .venv/ready
	.venv/bin/ruff check $(SOURCES)
	.venv/bin/ruff format --check $(SOURCES)
	.venv/bin/mypy

# Pins the newest versions that pyproject.toml allows. Run it on the oldest supported Python.
constraints:
	tools/need-packages python3-venv python3-dev g++ portaudio19-dev
	$(PYTHON) tools/pin_versions.py constraints.txt

# DATA holds corpus/, scenes/, wild/, everyday/ and peers/yamnet.tflite.
bench: .venv/ready
	$(if $(DATA),,$(error Give the data folder: make bench DATA=FOLDER))
	PYTHONPATH=tools .venv/bin/python -m bench.wild "$(DATA)/wild" "$(DATA)/peers/yamnet.tflite"
	PYTHONPATH=tools .venv/bin/python -m bench.gather build/sources build/real
	PYTHONPATH=tools .venv/bin/python -m bench.ambience "$(DATA)/wild" "$(DATA)/everyday" build/real
	PYTHONPATH=tools .venv/bin/python -m bench.cpu "$(DATA)/scenes" "$(DATA)/peers/yamnet.tflite"
	PYTHONPATH=tools .venv/bin/python -m bench.whole_process "$(DATA)/scenes" "$(DATA)/peers/yamnet.tflite"
	PYTHONPATH=tools .venv/bin/python -m bench.versus_yamnet \
		"$(DATA)/corpus" "$(DATA)/scenes" "$(DATA)/peers/yamnet.tflite"

# Trains the shipped models again. MODELS picks among them.
# WILD, EVERYDAY and MN04 name further inputs, which by default lie beside CORPUS.
models: .venv/ready
	$(if $(CORPUS),,$(error Give the corpus: make models CORPUS=FOLDER))
	tools/need-packages g++ fluidsynth fluid-soundfont-gm unzip
	.venv/bin/pip install --quiet -c constraints.txt -e '.[recipe]'
	PATH="$(CURDIR)/.venv/bin:$$PATH" tools/recipes/train.sh "$(CORPUS)" build/recipe $(MODELS)

.venv-demo/ready: pyproject.toml
	tools/need-packages python3-venv
	$(PYTHON) -m venv .venv-demo
	.venv-demo/bin/pip install --quiet -e '.[demo]'
	touch $@

.venv/ready: pyproject.toml constraints.txt Makefile
	tools/need-packages $(TEST_PACKAGES)
	$(PYTHON) -m venv .venv
	.venv/bin/pip install --quiet -c constraints.txt -e '.[dev]'
	touch $@
