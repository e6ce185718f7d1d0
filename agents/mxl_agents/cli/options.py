"""Options that the commands share: every setting of a scenario or a trace is one."""

import argparse
import itertools
import re
import tempfile
from collections.abc import Callable, Container, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mxl_agents.results.files import RUN_FILE
from mxl_agents.support.progress import Progress
from mxl_agents.support.terminal import say
from mxl_agents.support.values import read_distributions, read_value, refuse_decimal_comma, split_list
from mxl_gym import (
    DEFAULT_TASK,
    InputError,
    RadioUnits,
    Scenario,
    TraceSettings,
    World,
    build_world,
    registered_tasks,
)
from mxl_gym.support import canonical_name, suggest, write_text

_FIELDS = TraceSettings.model_fields | Scenario.model_fields | RadioUnits.model_fields
_COMMON = (
    "focal",
    "episode_frames",
    "max_power_w",
    "target_nats",
    "max_power_dbm",
    "target_kbps",
    "tolerance",
    "feedback",
)
_TRACE = ("key", "axes", "form", "delays", "noise_power", "mean_snr_db", "frames", "subcarriers")
_TEXT = ("key", "axes", "frames")
_SELECTIONS = ("subcarriers", "connections")  # text for a trace, a number for a scenario
_ALWAYS_LISTS = (
    "headroom_db",
    "pair_distance_m",
    "mast_deg",
    "station_of",
    "episode_span",
    "arrivals",
    "arrival_times_s",
    "delays",
    "tap_delays_s",
    "tap_powers_db",
    "weights",
)
_DRAWN = "episode_settings"
_LONGEST_FOLDER_NAME = 50
_OF_TASK = " "  # before the name under which a task's own setting is parsed, so that it hides no other


def task_fields() -> dict[str, Any]:
    """Every task's own settings."""
    kinds = [type(task.settings) for task in registered_tasks().values()]
    return {name: field for kind in kinds for name, field in kind.model_fields.items()}


def flag(name: str) -> str:
    return "--" + name.removeprefix(_OF_TASK).replace("_", "-")


def with_flags(message: str, offered: Container[str] = _FIELDS) -> str:
    """Messages name settings as Python spells them; add the options for them that are `offered`."""
    words = re.findall(
        r"(?:(?<=with )|(?<=give )|(?<=check )|(?<=select )|(?<=set ))\w+|\b[a-z]+_\w+", message
    )
    flags = [flag(word) for word in dict.fromkeys(words) if word in _FIELDS and word in offered]
    return f"{message} [{', '.join(flags)}]" if 0 < len(flags) <= 4 else message


def whole(least: int) -> Callable[[str], int]:
    """Reads 100000, 100_000 and 1e5 alike."""

    def number(text: str) -> int:
        if re.fullmatch(r"\d{1,3}\.\d00|\d+(,\d+)+", text):
            raise argparse.ArgumentTypeError(f"{text!r} is unclear; write it with digits alone")
        value = int(text) if text.isdecimal() else float(text)
        if not least <= value < 2**63 or value != int(value):
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least {least}")
        return int(value)

    return number


def add_settings(
    parser: argparse.ArgumentParser, scenario: bool = True, trace: bool = True, of_tasks: bool = True
) -> None:
    group = parser.add_argument_group(
        "environment",
        "Every setting is an option, such as --speed-kmh 30 or --tx-antennas 2,2,4,4; "
        "`mxl-gym scenario mobile` lists them.",
    )
    if scenario:
        group.add_argument("--scenario", help="a preset's name or a TOML or JSON file (default: the task's)")
    if scenario and trace:
        group.add_argument("--trace", metavar="FILE", help="recorded channels: .npy, .npz, .mat or HDF5")
    group.add_argument(
        flag(_DRAWN),
        action="append",
        metavar="X",
        help="settings that each episode draws, as in speed_kmh=0..60,profile=[epa,etu]",
    )
    for name in (name for name in _FIELDS if name != _DRAWN):
        text = _FIELDS[name].description if name in _COMMON else argparse.SUPPRESS
        if trace and name in _TRACE:
            text = f"for a trace: {TraceSettings.model_fields[name].description}"
        group.add_argument(flag(name), metavar="X", help=text)
    if not of_tasks:
        return
    each_tasks = [type(task.settings).model_fields for task in registered_tasks().values()]
    for name in task_fields():
        with suppress(argparse.ArgumentError):  # the command has an option of this name
            text = "; ".join(own[name].description or "" for own in each_tasks if name in own).replace(
                "%", "%%"
            )
            group.add_argument(flag(name), dest=_OF_TASK + name, metavar="X", help=text)


def add_task(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--task", type=canonical_name, choices=sorted(registered_tasks()), help=f"default: {DEFAULT_TASK}"
    )


def default_scenario(task: str | None) -> str:
    return registered_tasks()[task or DEFAULT_TASK].preset


def _read_settings(given: dict[str, str], is_trace: bool, needed: str = "--trace") -> dict[str, Any]:
    known = (TraceSettings if is_trace else Scenario).model_fields | RadioUnits.model_fields | task_fields()
    if misplaced := [name for name in given if name not in known]:
        use = "simulated channels, not for a trace" if is_trace else f"recorded channels, and needs {needed}"
        raise InputError(f"{flag(misplaced[0])} is for {use}")
    verbatim = _TEXT + _SELECTIONS * is_trace
    readers: dict[str, Callable[[str], Any]] = dict.fromkeys(verbatim, str) | {_DRAWN: read_distributions}
    return {name: readers.get(name, read_value)(text) for name, text in given.items()}


def given_settings(options: argparse.Namespace) -> dict[str, Any]:
    fields = _FIELDS | task_fields()
    texts = {name: getattr(options, name if name in _FIELDS else _OF_TASK + name, None) for name in fields}
    given = {
        name: ",".join(text) if name == _DRAWN else text for name, text in texts.items() if text is not None
    }
    for name in given.keys() - set(_ALWAYS_LISTS):
        if "float" in str(fields[name].annotation):
            refuse_decimal_comma(flag(name), given[name])
    if not hasattr(options, "trace"):
        return _read_settings(given, False, "a command that plays them, such as compare")
    return _read_settings(given, options.trace is not None)


def varied_setting(text: str, is_trace: bool) -> tuple[str, list[Any]]:
    """From "target_nats=20,30,40". A list for the connections goes in brackets: "speed_kmh=[2,2],[9,9]"."""
    name, _, listed = (part.strip() for part in text.partition("="))
    name, fields = name.lower().replace("-", "_"), _FIELDS | task_fields()
    if name not in fields or not listed:
        hint = f"{suggest(name, fields)} " * (name not in fields and "?" in suggest(name, fields))
        raise InputError(f"--vary {text}: {hint}give a setting and its values, as in target_nats=20,30,40")
    parts = split_list(listed)
    is_in_pairs = len(parts) % 2 == 0 and all(re.fullmatch(r"[-+]?\d+", part) for part in parts)
    if is_in_pairs and (len(set(parts)) < len(parts) or any(re.match(r"0\d", part) for part in parts)):
        raise InputError(f"--vary {text}: a comma separates the values; write a decimal with a point")
    return name, [_read_settings({name: part}, is_trace)[name] for part in parts]


def chosen_world(options: argparse.Namespace) -> tuple[str, World]:
    """The world that the options describe, and a name for it."""
    trace, task = getattr(options, "trace", None), getattr(options, "task", None)
    others = getattr(options, "others", None)
    with Progress(None).bar("preparing the channels", None):
        world = build_world(options.scenario, trace, others=others, task=task, **given_settings(options))
    return Path(trace or options.scenario or default_scenario(task)).stem, world


def _reserved_folder(parent: str, name: str) -> Path:
    """A new one. Making it is what tells that no other command has chosen it."""
    check_writable(Path(parent)).mkdir(exist_ok=True)
    for number in itertools.count(1):
        folder = Path(parent, name[:_LONGEST_FOLDER_NAME] + f"-{number}" * (number > 1))
        with suppress(FileExistsError):
            folder.mkdir()
            break
    return folder


@contextmanager
def output_folder(out: Path | None, parent: str, name: str) -> Iterator[Path]:
    """`out`, or else a new folder in `parent`, which is given up again if nothing is written to it."""
    if out is not None:
        yield check_writable(out)
        return
    had_parent, folder = Path(parent).exists(), _reserved_folder(parent, name)
    try:
        yield folder
    finally:
        with suppress(OSError):  # it is not empty
            folder.rmdir()
            if not had_parent:
                folder.parent.rmdir()


def add_overwrite(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--overwrite", action="store_true", help="replace the results in --out")


def check_unused(paths: Sequence[Path], overwrite: bool) -> None:
    """Call it before the work and again after it, since another command may have written meanwhile."""
    for path in paths:
        if path.exists() and not overwrite:
            raise InputError(f"{path} exists; choose another --out, or replace it with --overwrite")


def check_writable(folder: Path) -> Path:
    """Fail now, and not after the work is done. Creates nothing."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    try:
        tempfile.TemporaryFile(dir=existing).close()
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from None
    return folder


def write_new(path: Path, text: str) -> None:
    """For a file that its user will edit, and that is therefore never replaced."""
    if path.exists():
        raise InputError(f"{path} exists; remove it or choose another --out")
    write_text(path, text)
    say(f"Wrote {path}")


def check_outside_runs(path: Path) -> Path:
    """Refuse to write reports into a run folder, or over one of its files. Only `train` writes those."""
    from mxl_agents.training.folder import is_run_file

    if (path / RUN_FILE).exists() or is_run_file(path):
        run = path if path.is_dir() else path.parent
        raise InputError(f"{run} holds a training run, whose results would be lost; choose another --out")
    return path


def print_reading(world: World) -> None:
    """Say how a trace was read, so that a wrong order of axes shows before any figure does."""
    if world.reading:
        for line in world.reading.text().splitlines():
            say(line)
