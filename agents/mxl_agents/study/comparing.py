"""`compare`, from top to bottom: line the agents up, tune and play each, and gather the results."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mxl_agents.agent import Agent, Policy
from mxl_agents.baselines.tuned import preset_changes
from mxl_agents.catalogue import limited_world, make
from mxl_agents.evaluation.alterations import acting_layer, wrappers_of
from mxl_agents.evaluation.fairness import differing_settings, notes_on_own_worlds
from mxl_agents.evaluation.hints import one_hint
from mxl_agents.evaluation.lineup import AgentLike, AgentSpec, Lineup, Named, blaming, line_up, made_agents
from mxl_agents.evaluation.measuring import checked_measures, evaluate, require_room
from mxl_agents.evaluation.recorder import Measures, Wanted
from mxl_agents.evaluation.rehearsing import rehearsals
from mxl_agents.evaluation.seeds import FirstSeeds, unseen_seeds
from mxl_agents.evaluation.sharing import is_our_agent, is_our_name, is_our_world, run_jobs
from mxl_agents.evaluation.tuning import TunedBaselines, held_out
from mxl_agents.reports.comparison import Comparison, Setup
from mxl_agents.result import VALIDATION_SEEDS_FROM, Result, require_pairs
from mxl_agents.suite import suite_of
from mxl_agents.support.optional import is_game
from mxl_agents.support.progress import Bar, Progress
from mxl_agents.team import TeamAgent
from mxl_gym import PRESETS, EnvLike, InputError, World, world_of
from mxl_gym.compiled import compiling_ahead
from mxl_gym.support import Array

_VALIDATION_END = VALIDATION_SEEDS_FROM + 1000
_OF_ORACLE = ("oracle_loss", "oracle_power_w")


class Played(NamedTuple):
    """What one agent did."""

    result: Result
    parameters: dict[str, Any]


def compare(
    agents: AgentLike,
    env: EnvLike,
    seeds: Iterable[int] = FirstSeeds(100),
    *,
    tune: bool | TunedBaselines = True,
    best_fixed: bool = True,
    record: bool = False,
    progress: bool = False,
    title: str | None = None,
    measures: Measures | None = None,
) -> Comparison:
    """Play agents on the same episodes, beside the tuned reference.

    Args:
        agents: a list, or a dict by their labels; None for all built-in ones that can play. Each is a name
            as for `make`, a run folder, "my_module:MyAgent", "sb3:model.zip", a Stable-Baselines3 model, any
            object with `predict`, a torch module from observations to actions, or a class or function that
            makes one from a seat. As `(agent, env)`, it plays behind that environment's wrappers. `Runs` of
            these are one row, and a sweep's folder gives such a row for each of its methods.
        env: any environment of mxl_gym. Its step limit holds for all. Wrappers of observations and rewards
            hold for your models and objects, and not for an `Agent`, which works in the simulator's own
            formats. A wrapper or subclass that may change actions is refused.
        seeds: one for each episode; by default the first 100 that no model was trained on.
        tune: first tune on validation seeds: registered agents, and outside the presets the baselines too.
            On a trace it tunes on the frames before `episode_span`, or if there are none on the first
            quarter, and then scores only the rest.
        best_fixed: False skips the best fixed covariance or a team's local optimum, which are slow.
        record: keep every frame's measures, for `trajectory` and `plot`.
        progress: show a bar.
        title: for the table; by default the preset's or the trace's name.
        measures: your own, as for `evaluate`. Each becomes a column.

    Returns:
        The results, as a table that can be plotted and saved.
    """
    world, wrappers = limited_world(env), wrappers_of(env)
    if is_game(env) and wrappers:
        raise InputError("compare plays one connection; for a wrapped game, use evaluate_game")
    if acting := acting_layer(env):
        raise InputError(
            f"{acting} may change what an action does, and the baselines would bypass it; give the "
            "environment without it, and each agent that needs it as (agent, env)"
        )
    wanted = Wanted(bool(best_fixed), bool(record), checked_measures(measures, world))
    lineup = line_up(agents, [world])
    notes = notes_on_own_worlds(lineup.specs, world)
    tuned, scored = (tune, world) if isinstance(tune, TunedBaselines) else tuned_apart(world, tune)
    made, common = made_agents(lineup.specs, scored), env if wrappers else scored
    for label, spec in lineup.specs.items() if scored is not world else ():
        if _env_for(made[label], spec, common, scored) is not scored:
            raise InputError(
                f"{label}: its environment plays the frames that the baselines are tuned on; make each "
                "environment with episode_span=(0.25, 1), or give tune=False"
            )
    seeds = reported_seeds(scored, seeds, made.values())
    require_room(scored, wanted, len(seeds) * len(made))
    played = play_all(lineup.specs, made, common, seeds, tuned, wanted, progress)
    tuning = tuned.note + f" They and every other Agent play without {', '.join(wrappers)}." * bool(wrappers)
    return gathered(title or title_of(world), scored, lineup, played, tuning, notes)


def tuned_apart(world: World, tune: bool) -> tuple[TunedBaselines, World]:
    """The baselines' parameters, and the world in which to score them."""
    validation, scored = held_out(world) if tune else (None, world)
    return TunedBaselines(scored, validation), scored


def reported_seeds(world: World, seeds: Iterable[int], agents: Iterable[Policy]) -> list[int]:
    """The seeds to play; only the first where all episodes are the same."""
    checked = unseen_seeds(seeds, agents, world)
    if not world.reading and any(VALIDATION_SEEDS_FROM <= seed < _VALIDATION_END for seed in checked):
        raise InputError(
            f"the 1,000 seeds from {VALIDATION_SEEDS_FROM:,} are those that the baselines are tuned on; "
            "compare on others, or use evaluate"
        )
    return checked[:1] if world.repeats else checked


def play_all(
    specs: dict[str, AgentSpec],
    agents: dict[str, Policy],
    env: EnvLike,
    seeds: list[int],
    tuned: TunedBaselines,
    wanted: Wanted,
    progress: bool = False,
) -> dict[str, Played]:
    """Tune and evaluate each of the `made_agents`. `env` is a world, unless it has wrappers that matter."""
    world = env if isinstance(env, World) else limited_world(env)
    envs = {label: _env_for(agents[label], spec, env, world) for label, spec in specs.items()}
    sharers = [label for label in specs if _shares_comparator(envs[label], world)]  # the first finds it
    ours = [label for label in specs if _is_ours(agents[label], specs[label], envs[label], wanted)]
    twins = _twins({label: agents[label] for label in ours if envs[label] is world})
    playing = [label for label in specs if label not in twins]

    def play_one(label: str, bar: Bar) -> Played:
        (source, own_env), agent, parameters = specs[label], agents[label], {}
        bar.describe(f"tuning {label}")
        if isinstance(source, Named) and (parameters := tuned.completed(*source)):
            agent = make(source.kind, world if own_env is None else world_of(own_env), **parameters)
        options = wanted._replace(best_fixed=False) if label in sharers[1:] else wanted
        bar.describe(f"playing {label}")
        with blaming(label):
            return Played(
                evaluate(agent, envs[label], seeds, progress=bar.advance, **options._asdict()), parameters
            )

    played: dict[str, Played] = {}
    with (
        one_hint(),
        compiling_ahead(rehearsals([agents[label] for label in ours], world)),
        Progress(quiet=not progress).bar("comparing", len(playing) * len(seeds)) as bar,
    ):
        for are_ours in (False, True):  # the user's first, as the likelier to fail
            labels = [label for label in playing if (label in ours) == are_ours]
            if are_ours:
                bar.describe("tuning")
                tuned.tune_together(_names_to_tune(specs[label] for label in labels))
            played |= zip(
                labels, run_jobs([partial(play_one, label, bar) for label in labels], are_ours), strict=True
            )
    for label, first in twins.items():
        played[label] = Played(played[first].result, tuned.completed(*specs[label].source))
    for label in sharers[1:]:
        played[label] = played[label]._replace(
            result=_with_comparator_of(played[sharers[0]].result, played[label].result)
        )
    return {label: played[label] for label in specs}


def _env_for(agent: Policy, spec: AgentSpec, env: EnvLike, world: World) -> EnvLike:
    """An `Agent` has the simulator's own formats, which a wrapper would garble."""
    if spec.env is not None:
        return spec.env
    return world if isinstance(agent, Agent | TeamAgent) else env


def _is_ours(agent: Policy, spec: AgentSpec, env: EnvLike, wanted: Wanted) -> bool:
    """Whether it was made from a name, and playing it runs none of the user's code."""
    is_named = isinstance(spec.source, Named) and is_our_name(spec.source.kind) and is_our_agent(agent)
    return is_named and isinstance(env, World) and is_our_world(env) and not wanted.measures


def _names_to_tune(specs: Iterable[AgentSpec]) -> list[str]:
    """Those that come with no parameters."""
    return [kind for kind, given in (spec.source for spec in specs) if isinstance(kind, str) and not given]


def _twins(agents: dict[str, Policy]) -> dict[str, str]:
    """For each agent that has the `fixed_rule` of an earlier one, that one's label."""
    firsts: dict[Hashable, str] = {}
    rules = {label: rule for label, agent in agents.items() if (rule := getattr(agent, "fixed_rule", None))}
    return {label: firsts[rule] for label, rule in rules.items() if firsts.setdefault(rule, label) != label}


def _shares_comparator(env: EnvLike, world: World) -> bool:
    """Whether an agent in `env` has the one comparator of the bare `world`. Feedback changes no channel."""
    if not (isinstance(env, World) and suite_of(world).comparator.is_same_for_all(world)):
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


def _row(label: str, lineup: Lineup, played: dict[str, Played]) -> Played:
    runs = {name: played[own] for name, own in lineup.runs_of(label).items()}
    if not runs:
        return played[label]
    with blaming(label):
        result = Result.of_runs({name: own.result for name, own in runs.items()})
    return Played(result, {name: own.parameters for name, own in runs.items() if own.parameters})


def gathered(
    title: str, world: World, lineup: Lineup, played: dict[str, Played], tuning: str, notes: list[str]
) -> Comparison:
    """The comparison, if all have played the same episodes."""
    results = {label: played[label].result for label in lineup.specs}
    reference = played[lineup.reference].result
    for label, result in results.items():
        if not np.allclose(result.nominal_power_w, reference.nominal_power_w, rtol=1e-9, atol=0):
            raise InputError(f"{label}: its environment has other drops or targets than the comparison's")
        if not np.array_equal(result.trace_starts, reference.trace_starts):  # type: ignore[arg-type]
            raise InputError(
                f"{label}: its environment played other windows of the trace than the seeds give"
            )
        with blaming(label):
            require_pairs(result, reference)
    rows = {label: _row(label, lineup, played) for label in lineup.rows}
    return Comparison(
        title=title,
        setup=Setup.of(world),
        reference=lineup.reference,
        results={label: row.result for label, row in rows.items()},
        parameters={label: row.parameters for label, row in rows.items()},
        skipped=lineup.skipped,
        tuning=tuning,
        world=world,
        missing_strongest=lineup.missing_strongest(world),
        notes=[*suite_of(world).aim_notes(world), *notes],
    )


def title_of(world: World) -> str:
    if world.reading:
        return Path(world.reading.file).stem
    changed = preset_changes(world)
    return next((name for name, preset in PRESETS.items() if preset.settings == changed), "own scenario")
