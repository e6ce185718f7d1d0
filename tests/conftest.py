import gc
import os
import re
import signal
import sys
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")  # the tests run side by side
os.environ.setdefault("MPLBACKEND", "agg")
# glibc otherwise maps each large array anew, and the page faults take much of the time.
os.environ.setdefault("MALLOC_MMAP_THRESHOLD_", str(1 << 30))
os.environ.setdefault("MALLOC_TRIM_THRESHOLD_", str(1 << 30))
# Without bytecode, each of the many processes would compile torch and SciPy anew.
if os.environ.pop("PYTHONDONTWRITEBYTECODE", None):
    sys.pycache_prefix = os.environ["PYTHONPYCACHEPREFIX"] = str(Path(__file__).parents[1] / "build/bytecode")
    sys.dont_write_bytecode = False

import gymnasium
import pytest

from mxl_agents.cli import main
from mxl_agents.suite import SUITES
from mxl_agents.tunable import BASELINES
from mxl_gym.task import TASK_IDS, TASK_OBJECTS

_WAITING = re.compile(r"mxl-gym: compiling| *\d+ s: ")  # lines of progress


def pytest_collection_finish():
    gc.freeze()  # or each full collection would search all that the tests import


@pytest.fixture(autouse=True)
def no_tuning_cache(monkeypatch):
    """Or a test of tuning would tune only in its first run."""
    monkeypatch.setattr("mxl_agents.evaluation.tuning_cache.cache_folder", lambda: None)


@pytest.fixture
def registries():
    """Whatever the test registers is forgotten after it."""
    before = [(known, dict(known)) for known in (TASK_OBJECTS, TASK_IDS, BASELINES, gymnasium.registry)]
    yield
    for known, entries in before:
        known.clear()
        known.update(entries)


@pytest.fixture
def change_suite(monkeypatch):
    """Replaces fields in one part of a task's suite."""

    def change(task, part, **fields):
        suite = SUITES[task]
        monkeypatch.setitem(SUITES, task, suite._replace(**{part: getattr(suite, part)._replace(**fields)}))

    return change


@pytest.fixture
def shared():
    folder = Path(__file__).parents[2] / "shared"
    if not (folder / "traces").is_dir():
        pytest.skip("the measured traces are not beside the project, in ../shared/traces")
    return folder


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs a command in an empty folder, and returns its exit code, output and errors."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        code = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return code, out, "".join(line for line in err.splitlines(True) if not _WAITING.match(line))

    return run


@pytest.fixture
def brief_training(monkeypatch):
    """For runs in this process: a few checkpoints, each validated on a few episodes."""
    monkeypatch.setattr("mxl_agents.training.run._CHECKPOINTS", 4)
    monkeypatch.setattr("mxl_agents.training.run._VALIDATION_EPISODES", 16)


@pytest.fixture
def interruptible():
    """Lets SIGINT reach the test and the processes that it starts: a background shell ignores it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)
