"""A run folder: its files, and when it may be written to."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from mxl_agents.evaluation.runs import CURVE_FILE, RunDocument
from mxl_agents.learned.policy_files import POLICY_FILE
from mxl_agents.results.files import RESULTS_FILES, RUN_FILE, package_versions
from mxl_agents.results.result import TEST_SEEDS_FROM, VALIDATION_SEEDS_FROM
from mxl_agents.training.plan import ADDED_SETTINGS, Plan
from mxl_gym import InputError, registered_tasks
from mxl_gym.support import reading

CHECKPOINT_FILE = "checkpoint.npz"
TENSORBOARD_FOLDER = "tensorboard"
_LOCK_FILE = ".lock"
_PRODUCTS = (
    CHECKPOINT_FILE,
    POLICY_FILE,
    *RESULTS_FILES,
    f"{CURVE_FILE}.png",
    f"{CURVE_FILE}.csv",
)


def _from_format_1(plan: Plan) -> Plan:
    """The same run, with what its release assumed written out."""
    settings = dict(plan.settings) if plan.trace else ADDED_SETTINGS | plan.settings
    if "utility" in registered_tasks()[plan.task].unused_settings:
        settings["utility"] = "target"
    if plan.trace is None:
        return plan.replace(settings=settings)
    assumed: dict[str, Any] = {"axes": "time,subcarrier,rx,tx", "form": "complex", "frame_duration_s": 5e-3}
    assumed |= {"noise_power": 1.0} if settings.get("mean_snr_db") is None else {}
    settings |= {name: value for name, value in assumed.items() if settings.get(name) is None}
    return plan.replace(settings=settings, calibrates_on_all_frames=True)


def read_plan(folder: Path) -> Plan:
    path = folder / RUN_FILE
    if not path.is_file():
        raise InputError(f"{folder} is not a run folder: it has no {RUN_FILE}")
    stored = RunDocument.read(path)
    with reading(str(path)):
        values: dict[str, Any] = dict(stored.plan) | {"trace_checksum": stored.trace_checksum}
        plan = Plan(**values)
        return _from_format_1(plan) if stored.format_version == 1 else plan


def write_plan(folder: Path, plan: Plan) -> None:
    document = {
        "plan": {name: value for name, value in plan if name != "trace_checksum"},
        "trace_checksum": plan.trace_checksum,
        "seeds": {
            "training": plan.seed,
            "validation_from": VALIDATION_SEEDS_FROM,
            "test_from": TEST_SEEDS_FROM,
        },
        "versions": package_versions(),
    }
    RunDocument.model_validate(document).write(folder / RUN_FILE)


def is_run_file(path: Path) -> bool:
    """Whether this is one of the files that a training run owns."""
    return path.name in (RUN_FILE, *_PRODUCTS) and (path.parent / RUN_FILE).exists()


def check_free(folder: Path, overwrite: bool) -> None:
    if (folder / RUN_FILE).exists():
        if not overwrite:
            raise InputError(f"{folder} already holds a run; use --resume, --overwrite or another --out")
    elif folder.exists() and any(not path.name.startswith(".") for path in folder.iterdir()):
        raise InputError(f"{folder} is not empty and is not a run folder; choose another --out")


def clear(folder: Path) -> None:
    """Remove what an earlier run wrote, and nothing else."""
    for name in _PRODUCTS:
        (folder / name).unlink(missing_ok=True)
    shutil.rmtree(folder / TENSORBOARD_FOLDER, ignore_errors=True)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(folder / _LOCK_FILE).acquire(timeout=0)
    except Timeout:
        raise InputError(f"another process is writing to {folder}") from None
    with lock:
        yield
