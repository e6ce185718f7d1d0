ifeq ($(OS),Windows_NT)
  PYTHON ?= python
  BIN := .venv/Scripts
else
  PYTHON ?= python3
  BIN := .venv/bin
endif
TRACES := ../shared/traces
TRACE_CASES := --traces $(TRACES)/intel_walk.npz $(TRACES)/intel_cook.npz \
  "$(TRACES)/ubilocate.mat axes=time,subcarrier,rx,tx mean_snr_db=20" \
  "$(TRACES)/workspace_dump.mat key=csi_trace.csi axes=time,tx,rx,subcarrier"

LINK_GLOSSARY := "$(BIN)/python" docs/glossary_links.py

.PHONY: demo compare test test-quick test-ecosystem fuzz lint docs links pictures benchmark leaderboard leaderboard-team leaderboard-queue leaderboard-efficiency leaderboard-sum-rate leaderboard-cells leaderboard-cells-files published stock-results transfer paper tune

demo: .venv/installed  ## train PPO on the structured network, then compare it with the classical agents
	"$(BIN)/python" train.py --algorithm ppo-learned

compare: .venv/installed  ## the main agents against MXL, with no training
	"$(BIN)/mxl-gym" compare

test: .venv/installed
	"$(BIN)/pytest" -n 2 --dist worksteal

test-quick: .venv/installed  ## every module, without the tests that are marked slow
	"$(BIN)/pytest" -n 2 --dist worksteal -m "not slow"

test-ecosystem: .venv/installed  ## with TorchRL, Minari, SuperSuit and Sionna
	"$(BIN)/pip" install -q -c constraints.txt -e ".[ecosystem]"
	"$(BIN)/pytest" tests/ecosystem

fuzz: .venv/installed  ## ten minutes of random input to our parsers
	"$(BIN)/python" tests/fuzz.py

lint: .venv/installed
	"$(BIN)/ruff" check
	"$(BIN)/ruff" format --check
	"$(BIN)/mypy"
	"$(BIN)/lint-imports" --no-cache

docs: .venv/installed  ## the manual, in build/docs; it runs the tutorial
	"$(BIN)/sphinx-build" -W --keep-going -q -d build/doctrees docs build/docs

links: .venv/installed  ## link each glossary term where a page first uses it
	$(LINK_GLOSSARY)

pictures: .venv/installed
	"$(BIN)/python" examples/picture.py docs/picture.png
	"$(BIN)/python" examples/picture.py docs/team.png team
	"$(BIN)/python" examples/picture.py docs/queue.png queue
	"$(BIN)/python" examples/picture.py docs/sum-rate.png sum-rate
	"$(BIN)/python" examples/picture.py docs/stations.png stations
	"$(BIN)/python" examples/picture.py docs/cells.png cells
	"$(BIN)/python" examples/picture.py docs/movement.png handover

benchmark: .venv/installed  ## the rows of docs/speed.md
	"$(BIN)/pip" install -q -c constraints.txt -e ".[benchmark]"
	"$(BIN)/python" benchmarks/speed.py

# Each takes ONLY='--cases "TITLE" ...', to play just those cases.
leaderboard: .venv/installed  ## with the measured traces, where TRACES holds them
	"$(BIN)/python" benchmarks/leaderboards.py single $(ONLY) $(if $(wildcard $(TRACES)),$(TRACE_CASES))
	$(LINK_GLOSSARY)

leaderboard-team leaderboard-queue leaderboard-efficiency leaderboard-sum-rate leaderboard-cells: leaderboard-%: .venv/installed
	"$(BIN)/python" benchmarks/leaderboards.py $* $(ONLY)
	$(LINK_GLOSSARY)

leaderboard-cells-files: .venv/installed
	"$(BIN)/python" benchmarks/leaderboards.py cells+files $(ONLY)
	$(LINK_GLOSSARY)

published: .venv/installed  ## the sum-rate task against the literature
	"$(BIN)/python" benchmarks/published.py
	$(LINK_GLOSSARY)

stock-results: .venv/installed
	"$(BIN)/python" benchmarks/stock_training.py
	$(LINK_GLOSSARY)

transfer: .venv/installed  ## from drawn-train to drawn-test
	"$(BIN)/python" benchmarks/transfer.py
	$(LINK_GLOSSARY)

paper: .venv/installed
	"$(BIN)/mxl-gym" reproduce --overwrite --out docs/paper
	$(LINK_GLOSSARY)

tune: .venv/installed
	"$(BIN)/mxl-gym" tune --all-presets --overwrite --out agents/mxl_agents/tuned.csv $(ONLY)

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	"$(BIN)/pip" install -q --no-compile -c constraints.txt -e ".[dev]"
	$(PYTHON) -c "open('$@', 'w').close()"
