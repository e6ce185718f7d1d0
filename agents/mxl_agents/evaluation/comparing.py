"""`compare`, from top to bottom: line the agents up, tune and play each, and gather the results."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mxl_agents.catalogue import limited_world
from mxl_agents.evaluation.arenas import may_act, wrappers_of
from mxl_agents.evaluation.entrants import AgentLike, Entrant, blaming, players_of
from mxl_agents.evaluation.lineup import (
    Lineup,
    differing_settings,
    in_own_worlds,
    line_up,
    missing_strongest,
    notes_on_own_worlds,
    playing,
    run_label,
)
from mxl_agents.evaluation.loop import is_thread_safe
from mxl_agents.evaluation.measuring import Match, measure, require_room, wanted_in
from mxl_agents.evaluation.players import Player, require_fit
from mxl_agents.evaluation.recorder import Measures, Wanted
from mxl_agents.evaluation.seeds import TEST_SEEDS, unseen_seeds
from mxl_agents.evaluation.tuning import Tuning, held_out
from mxl_agents.results.comparison import Comparison, Setup
from mxl_agents.results.result import COST, VALIDATION_SEEDS_FROM, Result, require_pairs
from mxl_agents.suite import suite_of
from mxl_agents.support.optional import is_game
from mxl_agents.support.progress import Progress
from mxl_agents.tuned import preset_changes
from mxl_gym import PRESETS, EnvLike, InputError, World, controller_of
from mxl_gym.compiled import compiling_ahead
from mxl_gym.support import Array, wrapper_layers

_VALIDATION_END = VALIDATION_SEEDS_FROM + 1000
_OF_ORACLE = ("oracle_loss", "oracle_power_w")


class Played(NamedTuple):
    """What one agent did."""

    result: Result
    parameters: dict[str, Any]


def compare(
    agents: AgentLike,
    env: EnvLike,
    seeds: Iterable[int] = TEST_SEEDS,
    *,
    tune: bool | Tuning = True,
    best_fixed: bool = True,
    record: bool = False,
    progress: bool | None = None,
    title: str | None = None,
    measures: Measures | None = None,
) -> Comparison:
    """Play agents on the same episodes, beside the tuned reference.

    Args:
        agents: a list, or a dict by their labels. None is the task's few main agents, and "all", alone or in
            a list, is every built-in one that can play. Each is a name as for `make`, a run folder,
            "my_module:MyAgent", "sb3:model.zip", a Stable-Baselines3 model, any object with `predict`, a
            torch module from observations to actions, or a class or function that makes one from a seat. As
            `(agent, env)`, it plays behind that environment's wrappers. `Runs` of these are one row, and a
            sweep's folder gives such a row for each of its methods.
        env: any environment of mxl_gym. Its step limit holds for all. Wrappers of observations and rewards
            hold for your models and objects, and not for an `Agent`, which works in the simulator's own
            formats. A wrapper or subclass that may change actions is refused.
        seeds: one for each episode; by default the first 100 that no model was trained on.
        tune: first tune on validation seeds: registered agents, and outside the presets the baselines too.
            On a trace it tunes on the frames before `episode_span`, or if there are none on the first
            quarter, and then scores only the rest.
        best_fixed: False skips the best fixed covariance or a team's local optimum, which are slow.
        record: keep every frame's measures, for `trajectory` and `plot`.
        progress: whether to show a bar; by default, after a few seconds.
        title: for the table; by default the preset's or the trace's name.
        measures: your own, as for `evaluate`. Each becomes a column.

    Returns:
        The results, as a table that can be plotted and saved.
    """
    world, wrappers = limited_world(env), wrappers_of(env)
    if is_game(env) and wrappers:
        raise InputError("compare plays one connection; for a wrapped game, use evaluate_game")
    if acting := next((type(layer).__name__ for layer in wrapper_layers(env) if may_act(layer)), None):
        raise InputError(
            f"{acting} may change what an action does, and the baselines would bypass it; give the "
            "environment without it, and each agent that needs it as (agent, env)"
        )
    lineup = line_up(agents, [world])
    tuning, scored = (tune, world) if isinstance(tune, Tuning) else tuned_apart(world, tune)
    given = playing(lineup.rows)
    wanted = wanted_in([env, *(entrant.env for entrant in given.values())], best_fixed, record, measures)
    entrants = in_own_worlds(given, scored)
    players = fitting_players(entrants, scored)
    notes = notes_on_own_worlds(given, players, world)
    envs = {label: env if wrappers and not player.is_native else scored for label, player in players.items()}
    envs |= {label: entrant.env for label, entrant in given.items() if entrant.env is not None}
    for label, own in envs.items():
        if scored is not world and own is not scored:
            raise InputError(
                f"{label}: its environment plays the frames that the baselines are tuned on; make each "
                "environment with episode_span=(0.25, 1), or give tune=False"
            )
    envs |= {label: entrant.env for label, entrant in entrants.items() if entrant.env is not None}
    seeds = reported_seeds(scored, seeds, players.values())
    require_room(scored, wanted, len(seeds) * len(players))

    played = play_all(entrants, players, envs, scored, seeds, tuning, wanted, progress)
    note = tuning.note + f" They and every other Agent play without {', '.join(wrappers)}." * bool(wrappers)
    return gathered(title or title_of(world), scored, lineup, players, played, note, notes)


def fitting_players(entrants: Mapping[str, Entrant], world: World) -> dict[str, Player]:
    """As `players_of`. One that was made for another connection is refused now, before any tuning."""
    players = players_of(entrants, world)
    for label, player in players.items():
        if player.is_native and entrants[label].env is None:
            with blaming(label):
                require_fit(player.agent, controller_of(world))
    return players


def tuned_apart(world: World, tune: bool) -> tuple[Tuning, World]:
    """The baselines' parameters, and the world in which to score them."""
    validation, scored = held_out(world) if tune else (None, world)
    return Tuning(scored, validation), scored


def reported_seeds(world: World, seeds: Iterable[int], players: Iterable[Player]) -> list[int]:
    """The seeds to play; only the first where all episodes are the same."""
    checked = unseen_seeds(seeds, players, world)
    if not world.reading and any(VALIDATION_SEEDS_FROM <= seed < _VALIDATION_END for seed in checked):
        raise InputError(
            f"the 1,000 seeds from {VALIDATION_SEEDS_FROM:,} are those that the baselines are tuned on; "
            "compare on others, or use evaluate"
        )
    return checked[:1] if world.repeats else checked


def play_all(
    entrants: Mapping[str, Entrant],
    players: Mapping[str, Player],
    envs: Mapping[str, EnvLike],
    world: World,
    seeds: list[int],
    tuning: Tuning,
    wanted: Wanted,
    progress: bool | None = None,
) -> dict[str, Played]:
    """Tune and measure each of the `entrants`. All three mappings are by their labels."""
    sharers = [label for label in entrants if _shares_comparator(envs[label], world)]  # the first finds it
    is_shared = is_thread_safe(world) and not wanted.measures
    ours = [
        label for label in entrants if is_shared and envs[label] is world and players[label].is_thread_safe
    ]
    twins = _twins({label: players[label] for label in ours})

    def match(label: str, parameters: dict[str, Any]) -> Match:
        player = entrants[label].player(world, None, parameters) if parameters else players[label]
        options = wanted._replace(best_fixed=False) if label in sharers[1:] else wanted
        return Match.of(player, envs[label], seeds, options)

    played: dict[str, Played] = {}
    with (
        compiling_ahead([partial(players[label].rehearse, controller_of(world)) for label in ours]),
        Progress(progress).bar("of the episodes played", (len(entrants) - len(twins)) * len(seeds)) as bar,
    ):
        # The user's first, as the likelier to fail.
        for labels in ([label for label in entrants if label not in ours], ours):
            tuned = tuning.parameters({label: entrants[label] for label in labels})
            matches = {label: match(label, tuned[label]) for label in labels if label not in twins}
            results = measure(matches, bar.advance)
            played |= {label: Played(results[twins.get(label, label)][0], tuned[label]) for label in labels}
    for label in sharers[1:]:
        result = _with_comparator_of(played[sharers[0]].result, played[label].result)
        played[label] = played[label]._replace(result=result)
    return {label: played[label] for label in entrants}


def _twins(players: Mapping[str, Player]) -> dict[str, str]:
    """For each player that has the `rule` of an earlier one, that one's label. Only the first need play."""
    firsts: dict[Hashable, str] = {}
    rules = {label: player.rule for label, player in players.items() if player.rule}
    return {label: firsts[rule] for label, rule in rules.items() if firsts.setdefault(rule, label) != label}


def _shares_comparator(env: EnvLike, world: World) -> bool:
    """Whether an agent in `env` has the one comparator of the bare `world`. Feedback changes no channel."""
    if not (isinstance(env, World) and suite_of(world).scoring.comparator.is_same_for_all(world)):
        return False
    return env is world or set(differing_settings(world, env)) <= {"feedback"}


def _with_comparator_of(solved: Result, result: Result) -> Result:
    def merged(ours: dict[str, Array] | None, theirs: dict[str, Array] | None) -> dict[str, Array] | None:
        return ours and ours | {name: values for name, values in (theirs or {}).items() if name in _OF_ORACLE}

    return replace(
        result,
        oracle_loss=solved.oracle_loss,
        oracle_score_curve=solved.oracle_score_curve,
        recorded=merged(result.recorded, solved.recorded),
        connections=merged(result.connections, solved.connections),
    )


def _row(label: str, row: Entrant, played: dict[str, Played]) -> Played:
    runs = {name: played[run_label(label, name)] for name in row.runs}
    if not runs:
        return played[label]
    with blaming(label):
        result = Result.of_runs({name: own.result for name, own in runs.items()})
    return Played(result, {name: own.parameters for name, own in runs.items() if own.parameters})


def _aim_notes(world: World) -> Sequence[str]:
    """Which loss the built-in agents pursue."""
    if (own := suite_of(world).scoring.aim_notes) is not None:
        return own
    if world.task_object.has_slopes:
        return [
            "mxl, mxl-warm and gradient-descent follow the gradient of this task's loss. "
            "The other classical agents pursue the paper's loss."
        ]
    return ["The classical agents pursue the paper's loss; give the task slopes for MXL to pursue its own."]


def _measure_notes(world: World, result: Result) -> list[str]:
    task, notes = world.task_object, []
    if task.can_terminate:
        notes.append(
            "The task ends episodes. Frames after the end count as 0, so a score follows the return."
        )
    if COST in result.more_measures and task.penalises_cost:
        notes.append(
            "The classical agents minimise the score, which has a penalty for the cost and no limit."
        )
    if drawn := world.settings.episode_settings:
        notes.append(f"Each episode draws its {', '.join(drawn)}; agents are told only typical values.")
    return notes


def gathered(
    title: str,
    world: World,
    lineup: Lineup,
    players: Mapping[str, Player],
    played: dict[str, Played],
    tuning: str,
    notes: list[str],
) -> Comparison:
    """The comparison, if all have played the same episodes."""
    reference = played[lineup.reference].result
    for label, (result, _) in played.items():
        if not np.allclose(result.nominal_power_w, reference.nominal_power_w, rtol=1e-9, atol=0):
            raise InputError(f"{label}: its environment has other drops or targets than the comparison's")
        if not np.array_equal(np.asarray(result.trace_starts), np.asarray(reference.trace_starts)):
            raise InputError(
                f"{label}: its environment played other windows of the trace than the seeds give"
            )
        with blaming(label):
            require_pairs(result, reference)
    rows = {label: _row(label, row, played) for label, row in lineup.rows.items()}
    return Comparison(
        title=title,
        setup=Setup.of(world),
        reference=lineup.reference,
        results={label: row.result for label, row in rows.items()},
        parameters={label: row.parameters for label, row in rows.items()},
        skipped=lineup.skipped,
        tuning=tuning,
        world=world,
        missing_strongest=missing_strongest(players.values(), world),
        notes=[*_aim_notes(world), *_measure_notes(world, reference), *notes],
    )


def title_of(world: World) -> str:
    if world.reading:
        return Path(world.reading.file).stem
    changed = preset_changes(world)
    return next((name for name, preset in PRESETS.items() if preset.settings == changed), "own scenario")
