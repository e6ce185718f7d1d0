"""The baselines' parameters as `mxl-gym tune` found them for the presets."""

import json
from functools import cache
from pathlib import Path

from mxl_gym import PRESETS, QUEUE_SETTINGS, Scenario, Settings, World, build_world

FORMAT_VERSION = 1
TUNED_FILE = Path(__file__).parents[1] / "tuned.json"
TEAM_CASE = "dense/team"
QUEUE_CASE = "mobile/queue"
TUNED_IN_EVERY_SEAT = ("mobile", "nr-uma")
Parameters = dict[str, dict[str, float]]  # for each agent


def case_name(preset: str, focal: int | str) -> str:
    return f"{preset}/{focal}"


@cache
def _cases() -> dict[str, Parameters]:
    return json.loads(TUNED_FILE.read_text("utf-8"))["cases"]


def stored_parameters(settings: Settings, seat: int) -> tuple[Parameters, bool]:
    """Those of the preset that shares most with these settings, and whether it is exactly this case."""
    changed = {
        name: value for name, value in settings.changed().items() if name not in ("focal", *QUEUE_SETTINGS)
    }
    shared = [
        name
        for name, preset in PRESETS.items()
        if all(changed.get(k) == v for k, v in preset.settings.items())
    ]
    preset = max(shared, key=lambda name: len(PRESETS[name].settings))
    if case_name(preset, seat) in _cases():
        is_exact = isinstance(settings, Scenario) and changed == PRESETS[preset].settings
        return _cases()[case_name(preset, seat)], is_exact
    # How far a seat moves in a frame matters more than the rest of a preset.
    moving = "nr-uma" if preset.startswith("nr-") else "mobile"
    nearest = case_name(preset, 0) if "speed_kmh" in changed else case_name(moving, seat % 4)
    return _cases().get(nearest, {}), False


@cache
def _default_queue_world() -> World:
    """Kept, because building one samples drops to check its load."""
    return build_world(task="queue")


def _is_default_queue(world: World) -> bool:
    """Also where a default is spelled out, as in load=0.6."""
    changed = world.settings.changed()
    return (
        isinstance(world.settings, Scenario)
        and changed.pop("traffic", "poisson") == "poisson"
        and changed.keys() <= {"load", "buffer_frames", "holding_cost"}
        and world.queue == _default_queue_world().queue
    )


def world_parameters(world: World, seat: int | None = None) -> tuple[Parameters, bool]:
    """As `stored_parameters`, for the world's task. A team in cells as small gets those of "dense"."""
    selfish, is_exact = stored_parameters(world.settings, world.settings.focal if seat is None else seat)
    team, dense = _cases().get(TEAM_CASE, {}), PRESETS["dense"].settings
    if world.task == "queue":
        queue = _cases().get(QUEUE_CASE, {})
        return team | selfish | queue, _is_default_queue(world) and world.is_plain and bool(queue)
    if world.task != "team":
        return team | selfish, is_exact and world.is_plain
    changed = {name: value for name, value in world.settings.changed().items() if name != "focal"}
    if changed.get("feedback") == "links":  # which only `central` reads
        changed["feedback"] = "prices"
    is_dense = changed.get("cell_radius_m") == dense["cell_radius_m"]
    return selfish | team if is_dense else team | selfish, changed == dense and world.is_plain and bool(team)
