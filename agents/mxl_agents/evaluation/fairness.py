"""Agents in one table must have played the same world."""

from typing import Any

import joblib
import numpy as np

from mxl_agents.baselines.parameters import BASELINES
from mxl_agents.catalogue import limited_world
from mxl_agents.evaluation.alterations import wrappers_of
from mxl_agents.evaluation.lineup import AgentSpec
from mxl_agents.evaluation.seating import same_value
from mxl_gym import InputError, Scenario, Utility, World, seat_of

# They say how to get a trace's channels, which are compared themselves.
_READING = ("key", "axes", "form", "phase_unit", "delays", "delay_unit_s", "frames", "batch", "serving")
_MOST_CHARACTERS = 40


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
        | world.task_object.settings_in_effect(world)
        | {
            "episode_frames": world.episode_frames,
            "drop": world.pinned_drop,
            "others": world.others,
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


def notes_on_own_worlds(given: dict[str, AgentSpec], world: World) -> list[str]:
    """A line for each agent that brings wrappers or other settings. Those of another problem are refused."""
    notes = []
    for label, spec in given.items():
        if spec.env is None:
            continue
        own = limited_world(spec.env)
        if own.task != world.task:
            raise InputError(f"{label}: its environment has the {own.task} task, not the {world.task} task")
        # Every projection reaches the same covariances, and `central` cannot play without the links.
        reads_links = any(
            spec.is_baseline(name) for name, baseline in BASELINES.items() if baseline.needs_links
        )
        names, allowed = differing_settings(world, own), ["projection", *["feedback"] * reads_links]
        if unlike := [_text(own, name) for name in names if name not in allowed]:
            raise InputError(
                f"{label}: its environment has {', '.join(unlike)}, unlike the others'; make both with the "
                "same settings, or use vary or evaluate"
            )
        if differences := [*(_text(own, name) for name in names), *wrappers_of(spec.env)]:
            notes.append(f"{label} played with {', '.join(differences)}.")
    return notes
