PYTHON ?= python3
VENV ?= .venv
PROCESSES ?= 4
BIN := $(VENV)/bin
LOWEST := $(VENV)/lowest
SOURCES := $(shell find app engine nodes scheduler -type f -not -path '*/__pycache__/*' -not -name '*.so' | sort)
# The strict editable install links each file, so it is redone when the list of files changes.
INSTALLED := $(VENV)/installed-$(shell echo $(SOURCES) | cksum | cut -d' ' -f1)

.PHONY: install demo quick lowest test lint browser programs

install: $(INSTALLED)

$(INSTALLED): pyproject.toml $(wildcard engine/kernels/*.[ch])
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -e '.[dev]' --config-settings editable_mode=strict
	$(BIN)/python -m compileall -q build/__editable__*
	rm -f $(VENV)/installed-*
	touch $@

demo: install
	$(BIN)/percogrid simulate -o demo/runs --overwrite
	$(BIN)/percogrid run demo/runs -o demo/results --name demo --overwrite

quick: lint
	$(BIN)/python -m pytest --quick --numprocesses auto --dist worksteal --quiet -rfE

# The quick tests, with each dependency at the lowest version that pyproject.toml allows.
# setuptools is removed, because from Python 3.12 an environment has none, and an old library may count on it.
lowest: install
	$(PYTHON) -m venv $(LOWEST)
	sed -n 's/^    "\([a-z0-9-]*\)>=\([0-9.]*\).*/\1==\2/p' pyproject.toml > $(LOWEST)/versions.txt
	$(LOWEST)/bin/python -m pip install --quiet --disable-pip-version-check --constraint $(LOWEST)/versions.txt \
		-e '.[dev]' --config-settings editable_mode=strict
	$(LOWEST)/bin/python -m pip uninstall --quiet --yes setuptools
	$(LOWEST)/bin/python -m pytest --quick --numprocesses auto --dist worksteal --quiet -rfE

# Four processes also suit two cores, since tests of servers often wait. tests/conftest.py orders the files.
# Sources that were edited are compiled here, because each child process would do it if Python may write no bytecode.
test: install browser programs $(VENV)/pandas
	$(BIN)/python -m compileall -q build/__editable__*
	$(BIN)/python -m pytest --numprocesses $(PROCESSES) --dist loadfile --no-loadscope-reorder \
		--in-memory -o tmp_path_retention_count=1

# For the manual's recipe. It is kept apart, because pyarrow would load it in every other test and benchmark.
$(VENV)/pandas: | install
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-deps --target $@ pandas python-dateutil pytz six tzdata

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p percogrid
	$(BIN)/lint-imports

# The tests drive the system's Chromium. Without root, Playwright fetches a copy of its own.
# Debian's headless shell is the same browser without its windows, and saves each test about a second.
browser: install
	@command -v chromium-headless-shell >/dev/null || [ "$$(id -u)" != 0 ] \
	|| { apt-get update -qq && DEBIAN_FRONTEND=noninteractive apt-get install -y -qq chromium-headless-shell; } >/dev/null 2>&1 \
	|| true
	@command -v chromium-headless-shell >/dev/null || command -v chromium >/dev/null || command -v chromium-browser >/dev/null \
	|| command -v google-chrome >/dev/null \
	|| { [ "$$(id -u)" = 0 ] && apt-get update -qq && DEBIAN_FRONTEND=noninteractive apt-get install -y -qq chromium >/dev/null; } \
	|| $(BIN)/playwright install chromium

# As root, the tests put a farm into network namespaces, give its hosts caches of their own, and put a proxy before it.
# LibreOffice opens the exported workbook.
programs:
	@[ "$$(id -u)" != 0 ] || { command -v ip && command -v bindfs && command -v nginx && command -v localc; } >/dev/null \
	|| { apt-get update -qq && DEBIAN_FRONTEND=noninteractive apt-get install -y -qq iproute2 bindfs nginx-light libreoffice-calc >/dev/null; }
