# Each target makes its own virtual environment. PYTHON must be 3.11 or newer.
PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
PINS := constraints.txt
INSTALL := -m pip install --quiet --disable-pip-version-check -c $(PINS)
OIDC := tests/oidc/node_modules
MCP_CLIENTS := tests/interop/mcp_clients/node_modules
# The last release that `cargo install` can get. It is built once, outside the checkout.
OMNIGRAPH_VERSION := 0.8.0
CACHE ?= $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/omnigraph-credd-tests
OMNIGRAPH := $(CACHE)/omnigraph-$(OMNIGRAPH_VERSION)
KEYCLOAK_VERSION := 26.7.3
KEYCLOAK := $(CACHE)/keycloak-$(KEYCLOAK_VERSION)
AGENT_PACKAGES := @anthropic-ai/claude-code@2.1.358 @openai/codex@0.177.3 opencode-ai@1.19.5
AGENTS := $(CACHE)/coding-agents

.PHONY: demo quick test interop compat lowest newest lint mutate bench soak docs picture clean

demo: $(VENV)/.product
	@PATH="$(CURDIR)/$(BIN):$$PATH" sh examples/demo.sh

# It skips the tests that start a process, so here a skip is no failure, even in CI.
quick: $(VENV)/.tools
	CI= $(BIN)/python -m pytest -q -n 2 --dist worksteal -p tests.support.quick -rfE $(ARGS)

# `make test FORK=` starts every process afresh, which takes more than twice as long.
FORK := 1
test: $(VENV)/.tools $(OIDC)
	FORK=$(FORK) $(BIN)/python -m pytest -q -n 5 --dist worksteal $(ARGS)

interop: $(VENV)/.tools $(MCP_CLIENTS)
	sh tests/interop/install-omnigraph $(OMNIGRAPH_VERSION) "$(OMNIGRAPH)"
	sh tests/interop/install-keycloak $(KEYCLOAK_VERSION) "$(KEYCLOAK)"
	sh tests/interop/install-agents "$(AGENTS)" $(AGENT_PACKAGES)
	OMNIGRAPH_INTEROP_BIN="$(OMNIGRAPH)/bin" KEYCLOAK_HOME="$(KEYCLOAK)" CODING_AGENTS="$(AGENTS)" \
	  $(BIN)/python -m pytest -q -n 2 --dist loadfile tests/interop $(ARGS)

# The releases come from git, so this needs the whole history.
compat: $(VENV)/.tools $(OIDC)
	$(BIN)/python -m pytest -q -n 3 --dist loadfile tests/compat
	$(BIN)/python -m tests.compat.suites

# The tests again, with the oldest version of each library that pyproject.toml allows.
lowest:
	mkdir -p $(VENV)
	$(PYTHON) -m scripts.floors > $(VENV)/floors.txt
	$(MAKE) test VENV=$(VENV)/lowest PINS=$(VENV)/floors.txt

# The tests again, with the newest Python and git that conda-forge has. This needs micromamba.
newest:
	rm -rf $(VENV)/conda $(VENV)/newest
	micromamba create --quiet --yes --prefix "$(CURDIR)/$(VENV)/conda" --override-channels --channel conda-forge python git
	mkdir -p $(VENV)/newest/bin
	ln -s ../../conda/bin/git $(VENV)/newest/bin/git
	$(MAKE) test VENV=$(VENV)/newest PYTHON=$(VENV)/conda/bin/python

lint: $(VENV)/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# ARGS may name parts: core, policy, routes, gq. With --again, only the last survivors are tried.
mutate: $(VENV)/.mutmut
	$(BIN)/python -m tests.mutation $(ARGS)

# The commands are timed as a user has them: from a wheel, with no development tools beside them.
bench: $(VENV)/.tools
	$(PYTHON) -m venv $(VENV)/bench
	$(VENV)/bench/bin/python $(INSTALL) --upgrade pip
	$(VENV)/bench/bin/python $(INSTALL) '.[mcp]'
	OMNIGRAPH_INTEROP_BIN="$(OMNIGRAPH)/bin" \
	  $(BIN)/python -m benchmarks --commands $(VENV)/bench/bin $(ARGS)

soak: $(VENV)/.tools
	$(MAKE) test FORK=
	SOAK=1 FORK=$(FORK) $(BIN)/python -m pytest -q -n 3 --timeout 1800 tests/faults
	$(BIN)/python -m benchmarks scale
	$(BIN)/python $(INSTALL) atheris
	$(BIN)/python -m tests.faults.fuzz

# The man pages, and those pages of the reference that the code can tell.
docs: $(VENV)/.product
	$(BIN)/python -m scripts.man_pages
	$(BIN)/python -m scripts.reference

# The README's picture shows a run against the real server.
picture: $(VENV)/.tools
	sh tests/interop/install-omnigraph $(OMNIGRAPH_VERSION) "$(OMNIGRAPH)"
	$(BIN)/python -m scripts.picture "$(OMNIGRAPH)/bin"

clean:
	rm -rf $(VENV) $(OIDC) $(MCP_CLIENTS) dist

$(VENV)/.product: pyproject.toml $(PINS) $(shell find systemd -type f)
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python $(INSTALL) -e .
	@touch $@

$(VENV)/.tools: $(VENV)/.product
	$(BIN)/python $(INSTALL) -e '.[dev]'
	@touch $@

# Only mutmut's operators are used, and they need nothing but libcst.
$(VENV)/.mutmut: $(VENV)/.tools
	$(BIN)/python $(INSTALL) libcst
	$(BIN)/python $(INSTALL) --no-deps mutmut
	@touch $@

# Without npm, the tests that need these packages skip and say so.
%/node_modules: %/package.json
	@if command -v npm >/dev/null; then \
	  npm install --prefix $* --no-package-lock --no-audit --no-fund --silent && touch $@; fi
