"""A run folder: its files, and when it may be written to."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from mxl_agents.evaluation.runs import CURVE_FILE, RUN_FILE
from mxl_agents.learned.policy_files import POLICY_FILE
from mxl_agents.reports.results_files import RESULTS_FILES, package_versions, write_json
from mxl_agents.result import TEST_SEEDS_FROM, VALIDATION_SEEDS_FROM
from mxl_agents.training.plan import Plan
from mxl_agents.training.worlds import trace_world
from mxl_gym import InputError, registered_tasks
from mxl_gym.support import VERSION_KEY, check_version, json_object, member, reading

FORMAT_VERSION = 2  # in format 1, a trace's defaults come from all its frames, and some settings are assumed
CHECKPOINT_FILE = "checkpoint.npz"
TENSORBOARD_FOLDER = "tensorboard"
_CHECKSUM = "trace_checksum"  # it stands beside the plan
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
    settings = dict(plan.settings)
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
    with reading(str(path)):
        document = json_object(path.read_bytes())
        version = check_version(document.get(VERSION_KEY), FORMAT_VERSION, "run folder")
        values: dict[str, Any] = member(document, "plan", dict) | {_CHECKSUM: document.get(_CHECKSUM)}
        return _from_format_1(Plan(**values)) if version == 1 else Plan(**values)


def with_checksum(plan: Plan, folder: Path) -> Plan:
    """The plan of a run that is resumed. Release 0.1 stored no checksum, so then only dates can tell."""
    if plan.trace is None or plan.trace_checksum:
        return plan
    checksum = trace_world(plan, episode_span=(0, 1)).checksum()
    if Path(plan.trace).stat().st_mtime > (folder / RUN_FILE).stat().st_mtime:
        raise InputError(
            f"{plan.trace} is newer than the run; start a new run, or if its channels have not changed, "
            f"save {folder / RUN_FILE} again"
        )
    return plan.replace(trace_checksum=checksum)


def write_plan(folder: Path, plan: Plan) -> None:
    document = {
        VERSION_KEY: FORMAT_VERSION,
        "plan": {name: value for name, value in plan if name != _CHECKSUM},
        _CHECKSUM: plan.trace_checksum,
        "seeds": {
            "training": plan.seed,
            "validation_from": VALIDATION_SEEDS_FROM,
            "test_from": TEST_SEEDS_FROM,
        },
        "versions": package_versions(),
    }
    write_json(folder / RUN_FILE, document)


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
