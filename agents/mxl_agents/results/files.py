"""Results on disk. `results.json` holds every episode, and `frames.npz` what is finer than that."""

import hashlib
import io
import os
import warnings
from collections.abc import Mapping, Sized
from dataclasses import replace
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from platform import python_version
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, Field

from mxl_agents.results.result import CONNECTION_MEASURES, Result, one_for_each, with_own_measures
from mxl_agents.suite import SUITES, suite_of
from mxl_gym import DEFAULT_TASK, InputError, InputWarning, read_npz, registered_tasks
from mxl_gym.support import Array, Stored, atomic_file, reading, user_path

RUN_FILE = "run.json"  # marks the folder of a training run
RESULTS_FILE = "results.json"
_FRAMES_FILE = "frames.npz"
RESULTS_FILES = (RESULTS_FILE, _FRAMES_FILE, "results.csv", "results.tex", "comparison.png")
_PACKAGES = ("mxl-gym", "gymnasium", "numpy", "numba", "scipy", "stable-baselines3", "torch")
_EPISODE_FIELDS = ("loss", "oracle_loss", "best_fixed_loss", "best_fixed_gap", "nominal_power_w")
_LATER_FIELDS = ("power_w", "rate_ratio", "outage", "frames")  # release 0.1 stored only these means:
_STORED_MEANS = ("power_w", "power_over_nominal", "rate_over_target", "outage")
_CURVE_FIELDS = ("score_curve", "oracle_score_curve", "curve_frames", "trace_starts")
_Numbers = list[float | None]  # null is NaN
_ASSUMED_FRAME = "Delays take the trace's frames to be 5 ms apart; if not, set frame_duration_s."


def package_versions() -> dict[str, str]:
    versions = {"python": python_version()}
    for package in _PACKAGES:
        try:
            versions[package] = version(package)
        except PackageNotFoundError:
            continue
    return versions


def outside_runs(folder: str | os.PathLike[str]) -> Path:
    if (user_path(folder) / RUN_FILE).exists():
        raise InputError(f"{folder} holds a training run, whose results would be lost; choose another folder")
    return user_path(folder)


def _places(row: int, runs: Sized | None) -> list[str]:
    """The agent's place in the results file, and after a hyphen that of each of its `runs`."""
    return [f"{row}-{run}" for run in range(len(runs))] if runs else [str(row)]


def save_frames(results: list[Result], folder: Path) -> str:
    """Members are named by `_places`. Returns the file's checksum."""
    arrays: dict[str, Any] = {}
    named = (
        pair
        for row, own in enumerate(results)
        for pair in zip(_places(row, own.runs), own.each_run, strict=True)
    )
    for place, result in named:
        curves = {name: getattr(result, name) for name in _CURVE_FIELDS if getattr(result, name) is not None}
        recorded = {f"recorded.{name}": values for name, values in (result.recorded or {}).items()}
        arrays |= {f"{place}.{name}": values for name, values in (curves | recorded).items()}
    content = io.BytesIO()
    np.savez(content, **arrays)
    with atomic_file(folder / _FRAMES_FILE) as file:
        file.write(content.getbuffer())
    return hashlib.sha256(content.getbuffer()).hexdigest()


def stored_episodes(result: Result, has_later_fields: bool) -> dict[str, Any]:
    names = ("score", *_EPISODE_FIELDS, *(_LATER_FIELDS if has_later_fields else ()))
    names += ("scored_frames",) * (result.scored_frames is not None)
    episodes = {name: getattr(result, name) for name in names} | result.more_measures
    stored: dict[str, Any] = {"episodes": {name: values.tolist() for name, values in episodes.items()}}
    if not np.array_equal(result.divisors, replace(result, score_divisor=None).divisors):
        stored["score_divisor"] = result.divisors.reshape(len(result.seeds), -1).tolist()
    if result.connections:
        stored["connections"] = {name: values.tolist() for name, values in result.connections.items()}
    if result.runs:
        stored["runs"] = {name: stored_episodes(run, has_later_fields) for name, run in result.runs.items()}
    return stored


def _load_frames(path: Path, checksum: object) -> dict[str, Array]:
    if checksum is None:
        return {}
    if not path.is_file() or hashlib.sha256(path.read_bytes()).hexdigest() != checksum:
        message = f"{path} is missing or is not of these results, so they have no curves or recorded frames"
        warnings.warn(message, InputWarning, stacklevel=4)
        return {}
    return read_npz(path)


def _with_frames(result: Result, arrays: dict[str, Array], place: str) -> Result:
    own = {name.partition(".")[2]: value for name, value in arrays.items() if name.startswith(f"{place}.")}
    recorded = {name.partition(".")[2]: value for name, value in own.items() if name.startswith("recorded.")}
    curves: dict[str, Any] = {name: own[name] for name in _CURVE_FIELDS if name in own}
    return replace(result, recorded=recorded or None, **curves)


class StoredAgent(BaseModel, extra="allow", defer_build=True):
    """One agent, or one of its runs. An agent's further members are its row of the `summary_table`."""

    episodes: dict[str, _Numbers]
    parameters: dict[str, Any] = {}
    score_divisor: list[_Numbers] = []
    connections: dict[str, list[_Numbers]] = {}
    runs: dict[str, "StoredAgent"] = {}

    @property
    def means(self) -> dict[str, float]:
        """What it holds in place of the `_LATER_FIELDS`, if it lacks those."""
        row = {name: [value] for name, value in self}
        return {name: _array(row, name, 1)[0] for name in _STORED_MEANS if "power_w" not in self.episodes}


def _array(stored: Mapping[str, Any], name: str, *shape: int) -> Array:
    try:
        return np.array(stored[name], float).reshape(shape)
    except (KeyError, TypeError, ValueError):
        raise InputError(f"damaged: {name!r} must hold numbers for {shape[0]} episodes") from None


class StoredResults(Stored):
    """`results.json`. Format 2 adds `runs`, and the members that have defaults came within format 1."""

    FORMAT = "results"
    format_version: int = 2
    title: str
    trace: str | None = None
    settings: dict[str, Any]
    connection: int | None = None
    reading: dict[str, Any] | None = None
    drop: dict[str, Any] | None = None
    task: str = DEFAULT_TASK
    others: str | None = None
    is_users_task: bool = False
    measures: tuple[str, ...] = ()  # a user's
    seeds: Annotated[list[Annotated[int, Field(ge=0, lt=2**63)]], Field(min_length=1)]
    drawn_settings: dict[str, list[Any]] = Field(default_factory=dict)  # with a value for each seed
    reference: str
    order: tuple[str, ...] = ()  # as they were given, while `agents` has the best first
    tuning: str
    skipped: dict[str, str] = Field(default_factory=dict)
    missing_strongest: str | None = None
    notes: list[str] = Field(default_factory=list)
    versions: dict[str, str]
    frames_sha256: str | None = None
    agents: dict[str, StoredAgent]

    @classmethod
    def load(cls, path: Path) -> tuple["StoredResults", dict[str, Result]]:
        """From a results file of any release, or its folder: the document as of today, and its results."""
        path = path / RESULTS_FILE if path.is_dir() else path
        stored = cls.read(path)
        with reading(str(path)):
            if not (stored.task in SUITES or stored.is_users_task):
                raise InputError(f"unknown task {stored.task!r}; it may be of a later release")
            if stored.reference not in stored.agents:
                raise InputError("damaged: its reference is not among its agents")
            stored._upgrade()
            arrays = _load_frames(path.with_name(_FRAMES_FILE), stored.frames_sha256)
            results = {
                label: stored._result(agent, row, arrays)
                for row, (label, agent) in enumerate(stored.agents.items())
            }
        return stored, {label: results[label] for label in stored.order}

    def _upgrade(self) -> None:
        self.connection = self.settings.get("focal") if self.connection is None else self.connection
        self.reading = self.reading or ({"file": self.trace} if self.trace else None)
        self.order = self.order if sorted(self.order) == sorted(self.agents) else tuple(self.agents)
        if "delay_ms" in suite_of(self.task).scoring.measures and not self.settings.get("frame_duration_s"):
            self.notes = list(dict.fromkeys([_ASSUMED_FRAME, *self.notes]))

    def _result(self, agent: StoredAgent, row: int, arrays: dict[str, Array]) -> Result:
        if not agent.runs:
            return _with_frames(self._episodes(agent), arrays, str(row))
        places = zip(agent.runs.items(), _places(row, agent.runs), strict=True)
        return Result.of_runs(
            {name: _with_frames(self._episodes(run), arrays, at) for (name, run), at in places}
        )

    def _episodes(self, agent: StoredAgent) -> Result:
        """With one point for a curve. On a trace, that is too short for an interval."""
        count = len(self.seeds)
        is_team = (
            registered_tasks()[SUITES[self.task].base_task].team if self.task in SUITES else agent.connections
        )
        unknown = {name: [None] * count for name in _LATER_FIELDS}
        stored = unknown | {"frames": [self.settings.get("episode_frames")] * count} | agent.episodes
        values: dict[str, Any] = {
            name: _array(stored, name, count) for name in (*_EPISODE_FIELDS, *_LATER_FIELDS)
        }
        values["frames"] = np.nan_to_num(values["frames"]).astype(int)
        if "scored_frames" in stored:
            values["scored_frames"] = _array(stored, "scored_frames", count).astype(int)
        if any(len(own) != count for own in self.drawn_settings.values()):
            raise InputError(f"damaged: 'drawn_settings' must hold values for {count} episodes")
        values["drawn_settings"] = {
            name: one_for_each(own) for name, own in self.drawn_settings.items()
        } or None
        users = _array(agent.connections, "loss", count, -1).shape[1:] if is_team else ()
        if is_team:
            values["connections"] = {
                name: _array(agent.connections, name, count, *users) for name in CONNECTION_MEASURES
            }
        if agent.score_divisor:
            values["score_divisor"] = _array(dict(agent), "score_divisor", count, *users)
        result = Result(
            seeds=np.array(self.seeds),
            score_curve=np.zeros((count, 1)),
            oracle_score_curve=np.zeros((count, 1)),
            curve_frames=np.maximum(values["frames"], 1)[:, None],
            trace_starts=np.zeros(count, int) if self.reading else None,
            measures={name: _array(stored, name, count) for name in self.measures} or None,
            task=self.task,
            **values,
        )
        of_task = {name: _array(stored, name, count) for name in suite_of(self.task).scoring.measures}
        result = with_own_measures(result, of_task)
        return replace(
            result, score_curve=result.score[:, None], oracle_score_curve=result.oracle_score[:, None]
        )
