"""`vary`: one setting along the x axis, on the same drops and fading."""

import warnings
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, suppress
from functools import partial
from typing import Any

import numpy as np

from mxl_agents.catalogue import agents_for, limited_world
from mxl_agents.evaluation import comparison as measured
from mxl_agents.evaluation.alterations import wrappers_of
from mxl_agents.evaluation.comparison import Rules, Setup, TunedBaselines, play_all
from mxl_agents.evaluation.entrants import AgentLike, Entrant, entrants
from mxl_agents.evaluation.players import OtherSeat
from mxl_agents.result import Result
from mxl_agents.study.comparing import Comparison, title_of
from mxl_agents.study.curves import Curves
from mxl_agents.support.parallel import Runner, workers
from mxl_agents.support.progress import Progress
from mxl_gym import FEEDBACK_KINDS, EnvLike, Episodes, InputError, InputWarning, World
from mxl_gym.support import whole_number

Played = tuple[dict[str, Result], dict[str, dict[str, Any]]]


def _play_point(given: dict[str, Entrant], world: World, tune: bool, rules: Rules) -> Played:
    return play_all(given, world, TunedBaselines(world, world if tune else None), rules, Progress(quiet=True))


def _play_points(
    given: dict[str, Entrant],
    worlds: list[World],
    rules: list[Rules],
    tune: bool,
    parallel: AbstractContextManager[Runner],
    done: Callable[[], None],
) -> list[Played]:
    """A user's agents may not survive a pickle, so they play here; and first, as the likelier to fail."""
    built_in = {label: entrant for label, entrant in given.items() if entrant.is_built_in}
    own = {label: entrant for label, entrant in given.items() if label not in built_in}
    points, played = list(zip(worlds, rules, strict=True)), []
    for world, own_rules in points:
        played.append(_play_point(own, world, tune, own_rules))
        done()
    with parallel as run:
        jobs = [partial(_play_point, built_in, world, tune, own_rules) for world, own_rules in points]
        for place, (results, parameters) in run(jobs):
            played[place] = played[place][0] | results, played[place][1] | parameters
            done()
    return played


def _plain(value: Any) -> Any:
    """A number as Python's, also where it is text: YAML reads 4e1 so, and the settings accept it."""
    if isinstance(value, str):
        with suppress(ValueError):
            return int(value)
        with suppress(ValueError):
            return float(value)
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _checked_values(values: Iterable[Any]) -> list[Any]:
    listed = values if isinstance(values, Iterable) and not isinstance(values, str) else ()
    plain = list(map(_plain, listed))
    if not plain or any(value in plain[:place] for place, value in enumerate(plain)):
        raise InputError("values must be a list of one or more different values, as in [20, 30, 40]")
    return plain


def _entrants_for(agents: AgentLike, worlds: list[World]) -> tuple[dict[str, Entrant], str]:
    """All that play, and the reference's label."""
    if agents is None:
        agents = [
            name
            for name in agents_for(worlds[0])
            if all(measured.playable(world, [name])[0] for world in worlds)
        ]
    # The reference with the least feedback can play at every point.
    least = min(worlds, key=lambda world: FEEDBACK_KINDS.index(world.settings.feedback))
    given, reference = measured.with_reference(entrants(agents), least)
    if any(entrant.env is not None for entrant in given.values()):
        raise InputError("vary makes an environment for each value, so an agent cannot bring its own")
    return given, reference


def _require_playable(given: dict[str, Entrant], world: World, point: str) -> None:
    try:
        Episodes(world).reset([0])  # so that a value that cannot be played fails before any work
        measured.ready_players(given, world)
    except InputError as error:
        advice = ", by giving its name, its class or a function of the seat" * isinstance(error, OtherSeat)
        raise InputError(f"at {point}, {error}{advice}") from None


def _warn_if_flat(setting: str, played: list[Played]) -> None:
    losses = [np.concatenate([result.loss for result in results.values()]) for results, _ in played]
    if len(losses) > 1 and all(np.array_equal(own, losses[0]) for own in losses):
        message = f"{setting} changed no agent's loss at all; another setting may override it, or turn it off"
        warnings.warn(message, InputWarning, stacklevel=3)


def vary(
    setting: str,
    values: Iterable[Any],
    agents: AgentLike,
    env: EnvLike,
    seeds: Iterable[int] = range(50),
    *,
    tune: bool = True,
    best_fixed: bool = False,
    record: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
    title: str | None = None,
    hold_targets: bool | None = None,
) -> Curves:
    """Compare agents at each value of one setting, with the baselines tuned anew for each.

    Each seed keeps the drop and the fading that it has in `env`: see `mxl_gym.World.varied`.

    Args:
        setting: any setting's name, such as "target_kbps".
        values: those that it takes. As in `gym.make`, one number holds for all connections.
        agents: as for `compare`. Give an agent that knows its seat as a class or a function, so that it is
            made for each value.
        env: any environment of mxl_gym, with a step limit but no other wrappers.
        seeds: one for each episode.
        tune: False takes the nearest preset's parameters.
        best_fixed: True adds the slower comparator.
        record: keep every frame's measures.
        jobs: how many processes tune and play the built-in agents; by default as `joblib.parallel_config`
            says, or one a core. Your own agents play in this process.
        scheduler: a Dask scheduler's address, in place of those processes.
        progress: show a bar.
        title: for the table; by default the preset's or the trace's name.
        hold_targets: where the setting would move the default rate targets, False lets it. True holds
            those of `env`, and so does None, with a warning.

    Returns:
        A comparison for each value, as curves that can be plotted and saved.
    """
    if wrappers := wrappers_of(env):
        raise InputError(f"vary makes an environment for each value, and cannot put {wrappers[0]} around it")
    jobs = None if jobs is None else whole_number("jobs", jobs, 4096)
    base, points = limited_world(env), _checked_values(values)
    if not isinstance(base.others, str | None):  # the user's agents stay in this process
        if scheduler or (jobs or 1) > 1:
            message = "jobs and scheduler are ignored, since your own others play in this process"
            warnings.warn(message, InputWarning, stacklevel=2)
        jobs, scheduler = 1, None
    setting = str(setting).strip().lower().replace("-", "_")
    worlds = [base.varied(hold_targets=hold_targets, **{setting: value}) for value in points]
    given, reference = _entrants_for(agents, worlds)
    for value, world in zip(points, worlds, strict=True):
        _require_playable(given, world, f"{setting} = {value}")
    seeds = measured.reported_seeds(min(worlds, key=lambda world: world.repeats), seeds)
    rules = [Rules(seeds[:1] if world.repeats else seeds, bool(best_fixed), bool(record)) for world in worlds]
    with Progress(quiet=not progress).bar(f"varying {setting}", 2 * len(worlds)) as bar:
        played = _play_points(given, worlds, rules, tune, workers(scheduler, jobs), bar.advance)
    _warn_if_flat(setting, played)
    comparisons = [
        Comparison(
            title=title or title_of(base),
            setup=Setup.of(world),
            reference=reference,
            results={label: results[label] for label in given},
            parameters={label: parameters[label] for label in given},
            skipped={},
            tuning=TunedBaselines(world, world if tune else None).note,
            world=world,
            missing_strongest=measured.missing_strongest(given, world),
        )
        for world, (results, parameters) in zip(worlds, played, strict=True)
    ]
    return Curves(setting, points, comparisons)
