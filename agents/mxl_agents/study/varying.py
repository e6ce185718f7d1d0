"""`vary`: one setting along the x axis, on the same drops and fading."""

import warnings
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np

from mxl_agents.agent import Policy
from mxl_agents.baselines.parameters import BASELINES, Baseline
from mxl_agents.catalogue import limited_world
from mxl_agents.evaluation.alterations import wrappers_of
from mxl_agents.evaluation.hints import one_hint
from mxl_agents.evaluation.lineup import AgentLike, AgentSpec, line_up, made_agents
from mxl_agents.evaluation.measuring import checked_measures, require_room
from mxl_agents.evaluation.recorder import Measures, Wanted
from mxl_agents.evaluation.seating import OtherSeat
from mxl_agents.evaluation.seeds import FirstSeeds
from mxl_agents.study.comparing import Played, gathered, play_all, reported_seeds, title_of, tuned_apart
from mxl_agents.study.curves import Curves
from mxl_agents.support.parallel import processes_for, workers
from mxl_agents.support.progress import Progress
from mxl_agents.support.threads import at_most_threads
from mxl_agents.support.values import read_value
from mxl_gym import EnvLike, Episodes, InputError, InputWarning, World
from mxl_gym.support import at_most, canonical_name, whole_number

_MOST_VALUES = 10_000


def _registered_among(specs: dict[str, AgentSpec], others: Any) -> dict[str, Baseline]:
    """A user's agents that are named here, and that another process has not heard of."""
    names = [spec.source.kind for spec in specs.values()] + [canonical_name(str(others).partition(":")[0])]
    return {name: baseline for name, baseline in BASELINES.items() if baseline.is_users and name in names}


def _play_point(
    specs: dict[str, AgentSpec],
    registered: dict[str, Baseline],
    world: World,
    seeds: list[int],
    tune: bool,
    wanted: Wanted,
) -> dict[str, Played]:
    BASELINES.update(registered)
    tuned, scored = tuned_apart(world, tune)
    seeds = seeds[:1] if scored.repeats else seeds
    return play_all(specs, made_agents(specs, scored), scored, seeds, tuned, wanted)


def _plain(value: Any) -> Any:
    """A number as Python's, also where it is text: YAML reads 4e1 so, and the settings accept it."""
    if isinstance(value, str) and type(number := read_value(value)) in (int, float):
        return number
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _checked_values(values: Iterable[Any]) -> list[Any]:
    listed = values if isinstance(values, Iterable) and not isinstance(values, str) else ()
    plain = list(map(_plain, at_most("values", listed, _MOST_VALUES)))
    if not plain or any(value in plain[:place] for place, value in enumerate(plain)):
        raise InputError("values must be a list of one or more different values, as in [20, 30, 40]")
    return plain


def _playable_agents(specs: dict[str, AgentSpec], world: World, point: str) -> dict[str, Policy]:
    try:
        Episodes(world).reset([0])  # so that a value that cannot be played fails before any work
        return made_agents(specs, world)
    except InputError as error:
        advice = ", by giving its name, its class or a function that makes it" * isinstance(error, OtherSeat)
        raise InputError(f"at {point}, {error}{advice}") from None


def _warn_if_flat(setting: str, played: list[dict[str, Played]]) -> None:
    losses = [np.concatenate([own.result.loss for own in point.values()]) for point in played]
    if len(losses) > 1 and all(np.array_equal(own, losses[0]) for own in losses):
        message = f"{setting} changed no agent's loss at all; another setting may override it, or turn it off"
        warnings.warn(message, InputWarning, stacklevel=3)


def _target_notes(base: World, world: World, setting: str, value: Any) -> list[str]:
    """What became of default rate targets that the setting would move."""
    targets_nats, before = ([own.target_nats for own in one.connections] for one in (world, base))
    is_default = base.settings.target_nats is None and setting not in ("target_nats", "target_kbps")
    if not (is_default and world.task_object.has_targets) or setting == "connections":
        return []
    shown = targets_nats if world.task_object.team else [targets_nats[world.settings.focal]]
    text = f"{', '.join(f'{nats:.4g}' for nats in (shown[:1] if len(set(shown)) == 1 else shown))} nats"
    if world.settings.target_nats is not None:
        return [f"Rate targets are held at the environment's default: {text}."]
    return [f"At {setting} = {value}, rate targets have their own default: {text}."] * (
        targets_nats != before
    )


def vary(
    setting: str,
    values: Iterable[Any],
    agents: AgentLike,
    env: EnvLike,
    seeds: Iterable[int] = FirstSeeds(50),
    *,
    tune: bool = True,
    best_fixed: bool = False,
    record: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
    title: str | None = None,
    hold_targets: bool | None = True,
    measures: Measures | None = None,
) -> Curves:
    """Compare agents at each value of one setting, with the baselines tuned anew for each.

    Each seed keeps the drop and the fading that it has in `env`: see `mxl_gym.World.varied`.

    Args:
        setting: any setting's name, such as "target_kbps".
        values: those that it takes. As in `gym.make`, one number holds for all connections.
        agents: as for `compare`. Give an agent that needs a `Seat` as a class or a function, so that it is
            made for each value.
        env: any environment of mxl_gym, with a step limit but no other wrappers.
        seeds: one for each episode; by default the first 50 that no model was trained on.
        tune: as for `compare`. False takes the nearest preset's parameters.
        best_fixed: True adds the best fixed covariance or a team's local optimum, which are slow.
        record: keep every frame's measures.
        jobs: how many processes tune and play the agents that have names; by default as
            `joblib.parallel_config` says, or enough for all cores. Objects and classes play in this process.
        scheduler: a Dask scheduler's address, in place of those processes.
        progress: show a bar.
        title: for the table; by default the preset's or the trace's name.
        hold_targets: where the setting would move the default rate targets, those of `env` are held, and
            False lets them move. The table states them.
        measures: your own, as for `evaluate`.

    Returns:
        A comparison for each value, as curves that can be plotted and saved.
    """
    if wrappers := wrappers_of(env):
        raise InputError(f"vary makes an environment for each value, and cannot put {wrappers[0]} around it")
    jobs = None if jobs is None else whole_number("jobs", jobs, 4096)
    base, points = limited_world(env), _checked_values(values)
    if not isinstance(base.others, str | None):  # the user's agents stay in this process
        if scheduler or (jobs or 1) > 1:
            raise InputError("your own others play in this process; leave out jobs and scheduler")
        jobs = 1
    setting = str(setting).strip().lower().replace("-", "_")
    worlds = [base.varied(hold_targets=hold_targets, **{setting: value}) for value in points]
    lineup = line_up(agents, worlds)
    if any(spec.env is not None for spec in lineup.specs.values()):
        raise InputError("vary makes an environment for each value, so an agent cannot bring its own")
    tunings, scored = zip(*(tuned_apart(world, tune) for world in worlds), strict=True)
    made: list[Policy] = []
    for value, world in zip(points, scored, strict=True):
        made += _playable_agents(lineup.specs, world, f"{setting} = {value}").values()
    seeds = reported_seeds(min(scored, key=lambda world: world.repeats), seeds, made)
    wanted = Wanted(bool(best_fixed), bool(record), checked_measures(measures, base))
    if taken := wanted.measures.keys() & {setting, f"{setting}_setting"}:
        raise InputError(f"the measure's name {min(taken)!r} is taken by the setting; choose another")
    require_room(max(scored, key=lambda world: world.episode_frames), wanted, len(seeds) * len(made))
    named = {label: spec for label, spec in lineup.specs.items() if spec.is_named}
    own = {label: spec for label, spec in lineup.specs.items() if label not in named}
    registered, played = _registered_among(named, base.others), []
    with (
        one_hint(),
        at_most_threads(jobs),
        Progress(quiet=not progress).bar(f"varying {setting}", 2 * len(worlds)) as bar,
    ):
        # Objects may not survive a pickle, so they play here; and first, as the likelier to fail.
        for world in worlds:
            played.append(_play_point(own, {}, world, seeds, tune, wanted))
            bar.advance()
        calls = [partial(_play_point, named, registered, world, seeds, tune, wanted) for world in worlds]
        with workers(scheduler, jobs, processes_for(len(calls))) as run:
            for place, point in run(calls):
                played[place] |= point
                bar.advance()
    _warn_if_flat(setting, played)
    title, lineup = title or title_of(base), lineup._replace(skipped={})
    comparisons = [
        gathered(title, world, lineup, point, tuned.note, _target_notes(base, world, setting, value))
        for value, world, point, tuned in zip(points, scored, played, tunings, strict=True)
    ]
    return Curves(setting, points, comparisons)
