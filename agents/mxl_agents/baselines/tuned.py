"""The baselines' parameters as `mxl-gym tune` found them for the presets."""

import json
from functools import cache
from pathlib import Path
from typing import Any

from mxl_agents.suite import SUITES, suite_of
from mxl_gym import PRESETS, Scenario, World

FORMAT_VERSION = 1
TUNED_FILE = Path(__file__).parents[1] / "tuned.json"
TUNED_IN_EVERY_SEAT = ("mobile", "nr-uma")
Parameters = dict[str, dict[str, float]]  # for each agent


def case_name(preset: str, focal: int | str) -> str:
    return f"{preset}/{focal}"


@cache
def _cases() -> dict[str, Parameters]:
    return json.loads(TUNED_FILE.read_text("utf-8"))["cases"]


def _network_changes(world: World) -> dict[str, Any]:
    ignored = ("focal", *world.task_object.scenario_settings)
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


def _of_nearest_preset(world: World, seat: int) -> tuple[Parameters, bool]:
    """Its parameters, and whether they are for exactly this case."""
    changed, preset = _network_changes(world), nearest_preset(world)
    if case_name(preset, seat) in _cases():
        is_exact = isinstance(world.settings, Scenario) and changed == PRESETS[preset].settings
        return _cases()[case_name(preset, seat)], is_exact
    # How far a seat moves in a frame matters more than the rest of a preset.
    moving = "nr-uma" if preset.startswith("nr-") else "mobile"
    nearest = case_name(preset, 0) if "speed_kmh" in changed else case_name(moving, seat % 4)
    return _cases().get(nearest, {}), False


def world_parameters(world: World, seat: int | None = None) -> tuple[Parameters, bool]:
    """The stored ones that suit this world best, and whether they were tuned for just this case."""
    suite = suite_of(world)
    nearest, is_preset = _of_nearest_preset(world, world.settings.focal if seat is None else seat)
    at_home = {
        name: values
        for home in SUITES.values()
        for name, values in _cases().get(home.tuned_case, {}).items()
        if name in home.baselines
    }
    of_task = _cases().get(case_name(nearest_preset(world), suite.task)) or _cases().get(suite.tuned_case, {})
    merged = at_home | (nearest | of_task if suite.tuned_case_suits(world) else of_task | nearest)
    return merged, world.is_plain and suite.is_tuned_for(world, is_preset)
