"""`vary`: one setting along the x axis, on the same drops and fading."""

import warnings
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np

from mxl_agents.catalogue import limited_world
from mxl_agents.evaluation.arenas import wrappers_of
from mxl_agents.evaluation.comparing import (
    Played,
    fitting_players,
    gathered,
    play_all,
    reported_seeds,
    title_of,
    tuned_apart,
)
from mxl_agents.evaluation.entrants import AgentLike, Entrant, players_of
from mxl_agents.evaluation.lineup import in_own_worlds, line_up, notes_on_own_worlds, playing
from mxl_agents.evaluation.measuring import require_room, wanted_in
from mxl_agents.evaluation.players import OtherSeat, Player
from mxl_agents.evaluation.recorder import Measures, Wanted
from mxl_agents.evaluation.seeds import CURVE_SEEDS
from mxl_agents.results.curves import Curves
from mxl_agents.suite import suite_of
from mxl_agents.support.parallel import at_most_threads, processes_for, workers
from mxl_agents.support.progress import Progress
from mxl_agents.support.values import read_value
from mxl_agents.tunable import BASELINES, Baseline
from mxl_gym import EnvLike, Episodes, InputError, InputWarning, World
from mxl_gym.support import at_most, canonical_name, whole_number

_MOST_VALUES = 10_000


def _play_point(
    entrants: dict[str, Entrant],
    baselines: dict[str, Baseline],
    world: World,
    seeds: list[int],
    tune: bool,
    wanted: Wanted,
) -> dict[str, Played]:
    BASELINES.update(baselines)  # another process has not heard of those that a user registered
    tuning, scored = tuned_apart(world, tune)
    entrants = in_own_worlds(entrants, scored)
    players = players_of(entrants, scored)
    envs = {label: one.env or scored for label, one in entrants.items()}
    return play_all(entrants, players, envs, scored, seeds[:1] if scored.repeats else seeds, tuning, wanted)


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


def _players_at(point: str, entrants: dict[str, Entrant], world: World) -> dict[str, Player]:
    try:
        Episodes(world).reset([0])  # so that a value that cannot be played fails before any work
        return fitting_players(in_own_worlds(entrants, world), world)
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
    seeds: Iterable[int] = CURVE_SEEDS,
    *,
    tune: bool = True,
    best_fixed: bool = False,
    record: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool | None = None,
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
        progress: as for `compare`.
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
    if len({suite_of(world).task for world in worlds}) > 1:
        raise InputError(f"{setting} changes what the score means, so its values share no curve; use compare")
    lineup = line_up(agents, worlds)
    entrants = playing(lineup.rows)
    if any(entrant.env is not None for entrant in entrants.values()):
        raise InputError("vary makes an environment for each value, so an agent cannot bring its own")
    tunings, scored = zip(*(tuned_apart(world, tune) for world in worlds), strict=True)
    made: list[Player] = []
    for value, world in zip(points, scored, strict=True):
        players = _players_at(f"{setting} = {value}", entrants, world)
        made += players.values()
    seeds = reported_seeds(min(scored, key=lambda world: world.repeats), seeds, made)
    wanted = wanted_in([env], best_fixed, record, measures)
    if taken := wanted.measures.keys() & {setting, f"{setting}_setting"}:
        raise InputError(f"the measure's name {min(taken)!r} is taken by the setting; choose another")
    require_room(max(scored, key=lambda world: world.episode_frames), wanted, len(seeds) * len(made))
    named = {label: entrant for label, entrant in entrants.items() if entrant.name}
    own = {label: entrant for label, entrant in entrants.items() if label not in named}
    names = [
        *(entrant.name for entrant in named.values()),
        canonical_name(str(base.others).partition(":")[0]),
    ]
    baselines, played = {name: one for name, one in BASELINES.items() if name in names}, []
    with (
        at_most_threads(jobs),
        Progress(progress).bar(f"varying {setting}", 2 * len(worlds)) as bar,
    ):
        # Objects may not survive a pickle, so they play here; and first, as the likelier to fail.
        for world in worlds:
            played.append(_play_point(own, {}, world, seeds, tune, wanted))
            bar.advance()
        calls = [partial(_play_point, named, baselines, world, seeds, tune, wanted) for world in worlds]
        with workers(scheduler, jobs, processes_for(len(calls))) as run:
            for place, point in run(calls):
                played[place] |= point
                bar.advance()
    _warn_if_flat(setting, played)
    title, lineup = title or title_of(base), lineup._replace(skipped={})
    comparisons = [
        gathered(
            title,
            world,
            lineup,
            players,
            point,
            tuning.note,
            [*_target_notes(base, world, setting, value), *notes_on_own_worlds(entrants, players, world)],
        )
        for value, world, point, tuning in zip(points, scored, played, tunings, strict=True)
    ]
    return Curves(setting, points, comparisons)
