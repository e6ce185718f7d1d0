"""The baselines' parameters as `mxl-gym tune` found them for the presets."""

import csv
import time
from functools import cache
from pathlib import Path
from typing import Any

from mxl_agents.suite import SUITES, Suite, suite_of
from mxl_agents.support.tables import require_columns, write_csv
from mxl_agents.support.values import parameters_text, read_parameters
from mxl_gym import PRESETS, Scenario, World
from mxl_gym.support import VERSION_KEY, Stored, check_version, parsing, reading

FORMAT_VERSION = 2  # a table; format 1 is JSON
TUNED_FILE = Path(__file__).with_name("tuned.csv")
IMPORTED_AT_S = time.time()  # with the package, so a later change of a file is not in the running code
TUNED_IN_EVERY_SEAT = ("mobile", "nr-uma")
Parameters = dict[str, dict[str, Any]]  # for each agent


class TunedDocument(Stored):
    FORMAT = "tuned parameters"
    format_version: int = 1
    cases: dict[str, Parameters]


def read_tuned(path: Path) -> dict[str, Parameters]:
    """By case, from a file of either format."""
    if path.suffix.lower() != ".csv":
        return TunedDocument.read(path).cases
    cases: dict[str, Parameters] = {}
    with reading(str(path)), parsing(ValueError, csv.Error):  # not pandas, which is slow to import
        lines = csv.reader(path.read_text("utf-8-sig").splitlines(), skipinitialspace=True)
        header = [name.strip().lower() for name in next(lines, [])]
        require_columns(header, ["case", "agent", "parameters"])
        for cells in filter(any, ([cell.strip() for cell in line] for line in lines)):
            row = dict(zip(header, cells, strict=True))
            check_version(row[VERSION_KEY], FORMAT_VERSION, "tuned parameters")
            cases.setdefault(row["case"], {})[row["agent"]] = read_parameters(row["parameters"])
    return cases


def write_tuned(path: Path, cases: dict[str, Parameters]) -> None:
    """In the format that the name's ending asks for."""
    if path.suffix.lower() != ".csv":
        return TunedDocument(cases=cases).write(path)
    import pandas  # slow to import

    rows = [
        (case, name, parameters_text(own)) for case, agents in cases.items() for name, own in agents.items()
    ]
    write_csv(path, pandas.DataFrame(rows, columns=["case", "agent", "parameters"]), FORMAT_VERSION)


@cache
def _cases() -> dict[str, Parameters]:
    return read_tuned(TUNED_FILE)


def case_name(preset: str, focal: int | str) -> str:
    return f"{preset}/{focal}"


def _network_changes(world: World) -> dict[str, Any]:
    ignored = ("focal", *world.task_object.scenario_settings, *(world.settings.episode_settings or ()))
    ignored += ("connections",) * bool(
        getattr(world.settings, "users_per_cell", None)
    )  # which follows from that
    return {name: value for name, value in world.settings.changed().items() if name not in ignored}


def preset_changes(world: World) -> dict[str, Any]:
    """The settings that tell the preset. Only `central` reads the links, so they count as prices."""
    changed = _network_changes(world)
    return changed | {"feedback": "prices"} if changed.get("feedback") == "links" else changed


def nearest_preset(world: World) -> str:
    """The one that shares most with this world."""
    changed = _network_changes(world)
    shared = [
        name
        for name, preset in PRESETS.items()
        if all(changed.get(k) == v for k, v in preset.settings.items())
    ]
    return max(shared, key=lambda name: len(PRESETS[name].settings))


def _of_nearest_preset(world: World, seat: int) -> Parameters:
    """Those that were tuned for one connection."""
    preset = nearest_preset(world)
    if case_name(preset, seat) in _cases():
        return _cases()[case_name(preset, seat)]
    if "speed_kmh" in _network_changes(world):  # then all seats move alike
        return _cases().get(case_name(preset, 0), {})
    # How far a seat moves in a frame matters more than the rest of a preset.
    return _cases()[case_name("nr-uma" if preset.startswith("nr-") else "mobile", seat % 4)]


def _of_task(suite: Suite, preset: str | None = None) -> Parameters:
    """Those that were tuned in a task: on this `preset`, or else on its own."""
    presets = suite.roster.tuned_presets
    return (
        _cases().get(case_name(preset if preset in presets else presets[0], suite.task), {})
        if presets
        else {}
    )


def stored_parameters(world: World, seat: int | None = None) -> Parameters:
    """Those that suit this world best; for a `seat`, or else for the focal one."""
    suite, changed = suite_of(world), _network_changes(world)
    from_home_tasks = {
        name: values
        for home in SUITES.values()
        for name, values in _of_task(home).items()
        if name in home.roster.baselines
    }
    of_preset = _of_nearest_preset(world, world.settings.focal if seat is None else seat)
    of_task, usual = _of_task(suite, nearest_preset(world)), PRESETS[world.task_object.preset].settings
    task_is_nearer = all(changed.get(name) == usual.get(name) for name in suite.roster.tuned_settings)
    least_to_most_suited = (
        [from_home_tasks, of_preset, of_task] if task_is_nearer else [from_home_tasks, of_task, of_preset]
    )
    return {name: values for table in least_to_most_suited for name, values in table.items()}


@cache
def _task_defaults(task: str, preset: str) -> dict[str, Any]:
    world = suite_of(task).world(preset)
    return world.task_object.settings_in_effect(world.channels)


def is_tuned_for(world: World) -> bool:
    """Whether the `stored_parameters` were tuned for just this case."""
    if not (world.is_plain and isinstance(world.settings, Scenario)):
        return False
    task, focal, preset = world.task_object, world.settings.focal, nearest_preset(world)
    if suite_of(world).roster.is_tuned_by_seat:
        return case_name(preset, focal) in _cases() and _network_changes(world) == PRESETS[preset].settings
    return (task.team or focal == 0) and any(
        preset_changes(world) == PRESETS[name].settings
        and task.settings_in_effect(world.channels) == _task_defaults(suite_of(world).task, name)
        for name in suite_of(world).roster.tuned_presets
    )
