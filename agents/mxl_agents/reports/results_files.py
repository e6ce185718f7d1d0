"""A comparison on disk. `results.json` holds every episode, and `frames.npz` what is finer than that."""

import hashlib
import io
import json
import os
import warnings
from collections.abc import Sized
from dataclasses import replace
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from platform import python_version
from typing import Any

import numpy as np

from mxl_agents.evaluation.runs import RUN_FILE
from mxl_agents.reports.comparison import Comparison, Setup
from mxl_agents.reports.comparison_report import comparison_latex, summaries
from mxl_agents.reports.figures import draw_comparison
from mxl_agents.reports.text import write_csv
from mxl_agents.result import CONNECTION_MEASURES, Result
from mxl_agents.suite import suite_of
from mxl_gym import DEFAULT_TASK, TASKS, InputError, InputWarning, read_npz, registered_tasks
from mxl_gym.support import (
    VERSION_KEY,
    Array,
    atomic_file,
    check_version,
    json_object,
    member,
    one_save,
    reading,
    user_path,
    write_text,
)

FORMAT_VERSION = 1
RUNS_FORMAT_VERSION = 2  # of results with `Runs`, whose intervals an earlier release would get wrong
RESULTS_FILE = "results.json"
_FRAMES_FILE = "frames.npz"
RESULTS_FILES = (RESULTS_FILE, _FRAMES_FILE, "results.csv", "results.tex", "comparison.png")
_PACKAGES = ("mxl-gym", "gymnasium", "numpy", "numba", "scipy", "stable-baselines3", "torch")
_EPISODE_FIELDS = ("loss", "oracle_loss", "best_fixed_loss", "best_fixed_gap", "nominal_power_w")
_LATER_FIELDS = ("power_w", "rate_ratio", "outage", "frames")  # release 0.1 stored only these means:
_STORED_MEANS = ("power_w", "power_over_nominal", "rate_over_target", "outage")
_CURVE_FIELDS = ("score_curve", "oracle_score_curve", "curve_frames", "trace_starts")


def package_versions() -> dict[str, str]:
    versions = {"python": python_version()}
    for package in _PACKAGES:
        try:
            versions[package] = version(package)
        except PackageNotFoundError:
            continue
    return versions


def write_json(path: Path, document: dict[str, Any]) -> None:
    """Strict JSON: what is not a finite number becomes null."""
    plain = json.loads(json.dumps(document, default=repr), parse_constant=lambda _: None)
    write_text(path, json.dumps(plain, indent=1) + "\n")


def outside_runs(folder: str | os.PathLike[str]) -> Path:
    if (user_path(folder) / RUN_FILE).exists():
        raise InputError(f"{folder} holds a training run, whose results would be lost; choose another folder")
    return user_path(folder)


def _places(row: int, runs: Sized | None) -> list[str]:
    """The agent's place in the results file, and after a hyphen that of each of its `runs`."""
    return [f"{row}-{run}" for run in range(len(runs))] if runs else [str(row)]


def _save_frames(results: list[Result], path: Path) -> str:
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
    with atomic_file(path) as file:
        file.write(content.getbuffer())
    return hashlib.sha256(content.getbuffer()).hexdigest()


def _stored_episodes(result: Result, has_later_fields: bool) -> dict[str, Any]:
    names = ("score", *_EPISODE_FIELDS, *(_LATER_FIELDS if has_later_fields else ()))
    episodes = {name: getattr(result, name) for name in names} | result.more_measures
    stored: dict[str, Any] = {"episodes": {name: values.tolist() for name, values in episodes.items()}}
    if not np.array_equal(result.divisors, replace(result, score_divisor=None).divisors):
        stored["score_divisor"] = result.divisors.reshape(len(result.seeds), -1).tolist()
    if result.connections:
        stored["connections"] = {name: values.tolist() for name, values in result.connections.items()}
    if result.runs:
        stored["runs"] = {name: _stored_episodes(run, has_later_fields) for name, run in result.runs.items()}
    return stored


@one_save()
def save_comparison(comparison: Comparison, folder: Path) -> None:
    rows, setup, agents = summaries(comparison), comparison.setup, {}
    for row in rows:
        label = row["agent"]
        episodes = _stored_episodes(comparison.results[label], label not in comparison.stored_means)
        agents[label] = {**row, "parameters": comparison.parameters[label], **episodes}
    format_version = RUNS_FORMAT_VERSION if any("runs" in own for own in agents.values()) else FORMAT_VERSION
    document = {
        VERSION_KEY: format_version,
        "title": comparison.title,
        "trace": setup.reading["file"] if setup.reading else None,
        **setup._asdict(),
        "is_users_task": setup.task not in TASKS,
        "measures": [
            name
            for name in comparison.of_reference.more_measures
            if name not in suite_of(setup.task).measures
        ],
        "seeds": comparison.of_reference.seeds.tolist(),
        "reference": comparison.reference,
        "order": list(comparison.results),
        "tuning": comparison.tuning,
        "skipped": comparison.skipped,
        "missing_strongest": comparison.missing_strongest,
        "notes": comparison.notes,
        "versions": comparison.versions or package_versions(),
        "frames_sha256": _save_frames([comparison.results[label] for label in agents], folder / _FRAMES_FILE),
        "agents": agents,
    }
    write_json(folder / RESULTS_FILE, document)
    write_csv(folder / "results.csv", [row | {VERSION_KEY: format_version} for row in rows])
    write_text(folder / "results.tex", comparison_latex(comparison))
    draw_comparison(comparison, folder / "comparison.png")


def _numbers(values: list[Any], name: str, count: int) -> Array:
    if len(values) != count or not all(value is None or type(value) in (int, float) for value in values):
        raise InputError(f"damaged: {name!r} must hold {count} numbers")
    return np.array(values, float)  # null becomes NaN


def _table(holder: dict[str, Any], name: str, count: int, width: int | None = None) -> Array:
    """So many rows of numbers, all of one length."""
    rows = member(holder, name, list)
    if len(rows) != count or not all(isinstance(row, list) and row for row in rows):
        raise InputError(f"damaged: {name!r} must hold {count} rows")
    return np.array([_numbers(row, name, width or len(rows[0])) for row in rows])


def _connections(agent: dict[str, Any], count: int) -> dict[str, Array]:
    stored = member(agent, "connections", dict)
    connections = _table(stored, "loss", count).shape[1]
    return {name: _table(stored, name, count, connections) for name in CONNECTION_MEASURES}


def _episodes(agent: dict[str, Any], seeds: Array, setup: Setup, measures: list[str]) -> Result:
    """With one point for a curve. On a trace, that is too short for an interval."""
    stored, count, suite = member(agent, "episodes", dict), len(seeds), suite_of(setup.task)
    is_team = registered_tasks()[setup.task].team if setup.task in TASKS else "connections" in agent

    def numbers(name: str) -> Array:
        return _numbers(member(stored, name, list), name, count)

    names = [*_EPISODE_FIELDS, *(name for name in _LATER_FIELDS if name in stored)]
    values: dict[str, Any] = {name: np.full(count, np.nan) for name in _LATER_FIELDS}
    values["frames"] = _numbers([setup.settings.get("episode_frames")] * count, "episode_frames", count)
    values |= {name: numbers(name) for name in names}
    values["frames"] = np.nan_to_num(values["frames"]).astype(int)
    result = Result(
        seeds=seeds,
        score_curve=np.zeros((count, 1)),
        oracle_score_curve=np.zeros((count, 1)),
        curve_frames=np.maximum(values["frames"], 1)[:, None],
        trace_starts=np.zeros(count, int) if setup.reading else None,
        connections=_connections(agent, count) if is_team else None,
        measures={name: numbers(name) for name in measures} or None,
        task=setup.task,
        **values,
    )
    if "score_divisor" in agent:
        divisors = _table(agent, "score_divisor", count, result.divisors.size // count)
        result = replace(result, score_divisor=divisors.reshape(result.divisors.shape))
    result = suite.with_measures(result, {name: numbers(name) for name in suite.measures})
    return replace(result, score_curve=result.score[:, None], oracle_score_curve=result.oracle_score[:, None])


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


def _result(
    agent: dict[str, Any], row: int, seeds: Array, setup: Setup, measures: list[str], arrays: dict[str, Array]
) -> Result:
    if "runs" not in agent:
        return _with_frames(_episodes(agent, seeds, setup, measures), arrays, str(row))
    stored = member(agent, "runs", dict)
    runs = {name: _episodes(member(stored, name, dict), seeds, setup, measures) for name in stored}
    places = zip(runs, _places(row, runs), strict=False)  # `of_runs` refuses an empty list
    return Result.of_runs({name: _with_frames(runs[name], arrays, place) for name, place in places})


def _setup(document: dict[str, Any]) -> Setup:
    settings, trace = member(document, "settings", dict), document.get("trace")
    stored_reading = member(document, "reading", dict) if document.get("reading") else None
    task = document.get("task", DEFAULT_TASK)
    if not (task in TASKS or (isinstance(task, str) and document.get("is_users_task"))):
        raise InputError(f"unknown task {task!r}; it may be of a later release")
    return Setup(
        settings=settings,
        connection=member({"connection": settings.get("focal")} | document, "connection", int),
        reading=stored_reading or ({"file": trace} if trace else None),
        drop=document.get("drop"),
        task=task,
        others=document.get("others"),
    )


def load_comparison(path: Path) -> Comparison:
    """From a results file of any release, or the folder that holds one."""
    path = path / RESULTS_FILE if path.is_dir() else path
    with reading(str(path)):
        document = json_object(path.read_bytes())
        check_version(document.get(VERSION_KEY), RUNS_FORMAT_VERSION, "results")
        stored = member(document, "agents", dict)
        setup = _setup(document)
        seeds = member(document, "seeds", list)
        agents = {label: member(stored, label, dict) for label in stored}
        if member(document, "reference", str) not in agents:
            raise InputError("damaged: its reference is not among its agents")
        if not seeds or not all(type(seed) is int and 0 <= seed < 2**63 for seed in seeds):
            raise InputError("damaged: 'seeds' must hold whole numbers")
        arrays = _load_frames(path.with_name(_FRAMES_FILE), document.get("frames_sha256"))
        measures = list(map(str, member({"measures": []} | document, "measures", list)))
        results = {
            label: _result(agent, row, np.array(seeds), setup, measures, arrays)
            for row, (label, agent) in enumerate(agents.items())
        }
        order = document.get("order")
        is_ordered = isinstance(order, list) and sorted(map(str, order)) == sorted(agents)
        return Comparison(
            title=member(document, "title", str),
            setup=setup,
            reference=document["reference"],
            results={str(label): results[str(label)] for label in document["order"]}
            if is_ordered
            else results,
            parameters={label: member(agent, "parameters", dict) for label, agent in agents.items()},
            skipped=member({"skipped": {}} | document, "skipped", dict),
            tuning=member(document, "tuning", str),
            versions=member(document, "versions", dict),
            missing_strongest=member(document, "missing_strongest", str)
            if document.get("missing_strongest")
            else None,
            notes=list(map(str, member({"notes": []} | document, "notes", list))),
            stored_means={
                label: {name: float(_numbers([agent.get(name)], name, 1)[0]) for name in _STORED_MEANS}
                for label, agent in agents.items()
                if "power_w" not in member(agent, "episodes", dict)
            },
        )
