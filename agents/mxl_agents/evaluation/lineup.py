"""Who takes part in a comparison, and whether all play the same world."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import joblib
import numpy as np

from mxl_agents.catalogue import limited_world, own_world, playable, reference_for
from mxl_agents.evaluation.arenas import wrappers_of
from mxl_agents.evaluation.entrants import AgentLike, Entrant, entrant_of, entrants_of
from mxl_agents.evaluation.players import Player, same_value
from mxl_agents.suite import ALL_AGENTS, suite_of
from mxl_agents.tunable import BASELINES
from mxl_gym import FEEDBACK_KINDS, InputError, Scenario, Utility, World, seat_of
from mxl_gym.support import canonical_name

# They say how to get a trace's channels, which are compared themselves.
_READING = (
    "key",
    "axes",
    "form",
    "phase_unit",
    "delays",
    "delay_unit_s",
    "frames",
    "batch",
    "serving",
    "station_of",
)
_MOST_CHARACTERS = 40


def _distinct(pairs: Iterable[tuple[str, Entrant]]) -> dict[str, Entrant]:
    entrants: dict[str, Entrant] = {}
    for label, entrant in pairs:
        if label in entrants:
            raise InputError(f"two agents have the label {label!r}")
        entrants[label] = entrant
    return entrants


def run_label(label: str, run: str) -> str:
    return f"{label}, run {run}" if label else f"run {run}"


def playing(rows: Mapping[str, Entrant]) -> dict[str, Entrant]:
    """By their labels. Each run plays as an agent of its own."""
    pairs: list[tuple[str, Entrant]] = []
    for label, row in rows.items():
        pairs += [(run_label(label, name), run) for name, run in row.runs.items()] or [(label, row)]
    return _distinct(pairs)


def in_own_worlds(entrants: Mapping[str, Entrant], world: World) -> dict[str, Entrant]:
    """The same, and a baseline that needs other settings than those of `world` brings its `own_world`."""
    worlds = {label: own_world(one.name, world) for label, one in entrants.items() if one.env is None}
    return {
        label: one if worlds.get(label, world) is world else one._replace(env=worlds[label])
        for label, one in entrants.items()
    }


class Lineup(NamedTuple):
    rows: dict[str, Entrant]  # of the table, by their labels
    reference: str  # its label
    skipped: dict[str, str]  # why each of these default agents cannot play


def _playable_in_all(worlds: Sequence[World], names: Sequence[str]) -> tuple[Sequence[str], dict[str, str]]:
    skipped: dict[str, str] = {}
    for world in worlds:
        names, reasons = playable(world, names)
        skipped |= reasons
    return names, skipped


def _featured(worlds: Sequence[World]) -> tuple[Sequence[str], dict[str, str]]:
    """The default table's agents, and why a place in it stays empty."""
    roster = suite_of(worlds[0]).roster
    if not roster.featured:
        return _playable_in_all(worlds, roster.agents)
    chosen: list[str] = []
    skipped: dict[str, str] = {}
    for group in (roster.strongest, *roster.featured):
        names, reasons = _playable_in_all(worlds, group)
        chosen += names[:1]
        skipped |= {} if names else reasons
    return list(dict.fromkeys(chosen)), skipped


def _spelled_out(agents: AgentLike | None, worlds: Sequence[World]) -> tuple[AgentLike, dict[str, str]]:
    """With names in place of None and of "all", and why some of those cannot play."""
    if agents is None:
        return _featured(worlds)
    listed = agents if isinstance(agents, list | tuple) else [agents]
    others = [one for one in listed if not (isinstance(one, str) and canonical_name(one) == ALL_AGENTS)]
    if len(others) == len(listed):
        return agents, {}
    names, skipped = _playable_in_all(worlds, suite_of(worlds[0]).roster.agents)
    return [*names, *others], skipped


def line_up(agents: AgentLike | None, worlds: Sequence[World]) -> Lineup:
    """The `agents`, as `compare` takes them, after the tuned reference unless it is among them."""
    for world in worlds:  # now, and not after the tuning
        suite_of(world).scoring.comparator.require_allowed(seat_of(world))
    agents, skipped = _spelled_out(agents, worlds)
    rows = _distinct(entrants_of(agents))
    # The reference with the least feedback can play in all.
    name = reference_for(min(worlds, key=lambda world: FEEDBACK_KINDS.index(world.settings.feedback)))
    for label, row in rows.items():
        if row.name == name and not row.given and row.env is None:
            return Lineup(rows, label, skipped)
    if name in rows:
        raise InputError(f"the label {name!r} is kept for the tuned reference; choose another")
    return Lineup({name: entrant_of(name), **rows}, name, skipped)


def missing_strongest(players: Iterable[Player], world: World) -> str | None:
    """The strongest classical agent for the world's task and feedback, unless it is among the `players`."""
    kinds = [player.kind for player in players]
    strongest = playable(world, suite_of(world).roster.strongest)[0][:1]
    return next((name for name in strongest if BASELINES[name].kind not in kinds), None)


def _in_effect(world: World) -> dict[str, Any]:
    """Every setting, with defaults written out so that two spellings of one world are equal."""
    settings, count = world.settings, len(world.connections)
    values = {name: value for name, value in settings if name not in _READING}
    values |= {name: settings.each(name, count) for name in settings.one_or_each_fields()}
    for name in ("max_power_w", "target_nats", "rx_antennas", "tx_antennas"):
        values[name] = [getattr(own, name) for own in world.connections]
    values |= {"subcarrier_cap_w": [own.subcarrier_caps_w for own in world.connections]}
    if isinstance(settings, Scenario):
        values |= {"speed_kmh": settings.speeds_kmh, "profile": settings.profiles}
        values |= {"cells": settings.cell_count, "band_subcarriers": settings.band_size}
    return (
        values
        | world.task_object.settings_in_effect(world.channels)
        | {
            "episode_frames": world.episode_frames,
            "drop": world.pinned_drop,
            "others": world.others,
            "station_of": world.stations and world.stations.of,
            "trace": world.checksum(),
        }
    )


def _is_same(ours: Any, theirs: Any, world: World) -> bool:
    if isinstance(ours, list | tuple) and isinstance(theirs, list | tuple):
        return len(ours) == len(theirs) and all(
            _is_same(*pair, world) for pair in zip(ours, theirs, strict=True)
        )
    if isinstance(ours, np.ndarray):
        return np.array_equal(ours, theirs)
    if ours is theirs or ours is None or theirs is None:
        return ours is theirs
    if isinstance(ours, Utility | str | int | float):
        return same_value(ours, theirs, seat_of(world))
    try:  # a user's object, by what it holds
        return joblib.hash(ours) == joblib.hash(theirs)
    except Exception:
        return False


def differing_settings(world: World, other: World) -> list[str]:
    """The names of those in which the two differ."""
    ours, theirs = _in_effect(world), _in_effect(other)
    if (ours["trace"] is None) != (theirs["trace"] is None):
        return ["trace"]
    return [name for name in ours if not _is_same(ours[name], theirs[name], world)]


def _text(world: World, name: str) -> str:
    value = (
        dict(world.settings) | dict(world.task_object.settings) | {"episode_frames": world.episode_frames}
    ).get(name)
    is_shown = isinstance(value, str | int | float | tuple) and len(repr(value)) <= _MOST_CHARACTERS
    return f"{name}={value!r}" if is_shown else f"another {name}"


def notes_on_own_worlds(
    entrants: Mapping[str, Entrant], players: Mapping[str, Player], world: World
) -> list[str]:
    """A line for each agent that brings wrappers or other settings. Those of another problem are refused."""
    notes = []
    for label, entrant in in_own_worlds(entrants, world).items():
        if entrant.env is None:
            continue
        own = limited_world(entrant.env)
        if own.task != world.task:
            raise InputError(f"{label}: its environment has the {own.task} task, not the {world.task} task")
        # The kind of action is the agent's own choice, and `central` cannot play without the links.
        reads_links = any(one.needs_links and one.kind is players[label].kind for one in BASELINES.values())
        names = differing_settings(world, own)
        allowed = ["projection", *["control"] * bool(seat_of(world).service), *["feedback"] * reads_links]
        if unlike := [_text(own, name) for name in names if name not in allowed]:
            raise InputError(
                f"{label}: its environment has {', '.join(unlike)}, unlike the others'; make both with the "
                "same settings, or use vary or evaluate"
            )
        if differences := [*(_text(own, name) for name in names), *wrappers_of(entrant.env)]:
            notes.append(f"{label} played with {', '.join(differences)}.")
    return notes
