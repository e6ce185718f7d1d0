"""Several agents on the same seeds, each paired with the reference."""

import json
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mxl_agents.agent import Agent, Policy
from mxl_agents.baselines.parameters import EVERY_BASELINE, QUEUE_BASELINES, STRONGEST
from mxl_agents.baselines.tuned import Parameters, world_parameters
from mxl_agents.catalogue import REFERENCE, agents_for, checked_parameters, make
from mxl_agents.evaluation.entrants import AgentLike, Entrant, Named, entrants
from mxl_agents.evaluation.fairness import notes_on_own_worlds
from mxl_agents.evaluation.measuring import checked_seeds, evaluate
from mxl_agents.evaluation.players import require_fit
from mxl_agents.evaluation.tuning import confirmed, tune, tuning_episodes
from mxl_agents.result import TEST_SEEDS_FROM, VALIDATION_SEEDS_FROM, Result
from mxl_agents.support.progress import Progress
from mxl_agents.team import TeamAgent
from mxl_gym import EnvLike, InputError, InputWarning, World, seat_of, team_of, world_of
from mxl_gym.support import Array

TUNING_EPISODES = 64
_VALIDATION_END = VALIDATION_SEEDS_FROM + 1000


def _kind_name(value: object) -> str:
    return f"<{type(value).__name__}>"


class Setup(NamedTuple):
    """What was played, in JSON's types."""

    settings: dict[str, Any]  # a Python object is given by its class's name
    connection: int  # in the user's own numbering
    reading: dict[str, Any] | None  # of a trace
    drop: dict[str, Any] | None  # where one is pinned
    task: str = "single"
    others: str | None = None  # who played the other connections, unless MXL

    @classmethod
    def of(cls, world: World) -> "Setup":
        text = json.dumps(dict(world.settings), default=_kind_name)
        pinned = world.pinned_drop
        return cls(
            settings=json.loads(text),
            connection=world.connection_number(world.settings.focal),
            reading=world.reading._asdict() if world.reading else None,
            drop={name: values.tolist() for name, values in pinned._asdict().items()} if pinned else None,
            task=world.task,
            others=None if world.others is None else json.dumps(world.others, default=_kind_name),
        )


@dataclass(frozen=True)
class Comparison:
    """Results and parameters by the agents' labels, one of which is `reference`."""

    title: str
    setup: Setup
    reference: str
    results: dict[str, Result]
    parameters: dict[str, dict[str, Any]]
    skipped: dict[str, str]  # why each of these default agents cannot play here
    tuning: str  # where the baselines' parameters come from
    world: World | None = None  # None once it has been stored
    versions: dict[str, str] = field(default_factory=dict)  # of the packages that a stored one was made with
    # By label, the means that results of release 0.1 hold in place of each episode's values.
    stored_means: dict[str, dict[str, float]] = field(default_factory=dict)
    missing_strongest: str | None = None  # the strongest classical agent, if it did not play
    notes: list[str] = field(default_factory=list)  # on agents that played with other settings


def reference_for(world: World) -> str:
    """Without a gradient, the nearest thing to warm MXL is its gradient-free form."""
    if world.task == "team" and world.settings.feedback in ("prices", "links"):
        return "priced-water-filling" if playable(world, ["priced-water-filling"])[0] else "priced-mxl"
    if world.task == "queue":
        return "backlog-mxl"
    return "mxl-bandit" if world.settings.feedback == "rate" else REFERENCE


def missing_strongest(given: dict[str, Entrant], world: World) -> str | None:
    """The strongest classical agent for the world's task and feedback, unless it is among the entrants."""
    for name in playable(world, STRONGEST[world.task])[0][:1]:
        if not any(entrant.is_baseline(name) for entrant in given.values()):
            return name
    return None


def playable(world: World, names: Sequence[str]) -> tuple[list[str], dict[str, str]]:
    """Those that can play in this world, and the others with their reasons."""
    skipped = {}
    for name in names:
        try:
            make(name, world)
        except InputError as error:
            skipped[name] = str(error).removeprefix(f"{name}: ")
    return [name for name in names if name not in skipped], skipped


def _tuning_note(exact: bool, validation: World | None, world: World) -> str:
    if exact:
        return "Baselines use the parameters tuned for this preset on validation seeds."
    if validation is None:
        return "Baselines use the nearest preset's parameters; they are not tuned for this case."
    if validation.reading:
        return "Baselines are tuned on " + (
            "these same frames, which favours them." if validation is world else "earlier frames."
        )
    return "Baselines are tuned for this case on validation seeds."


class TunedBaselines:
    """The baselines' parameters for one world. Each is tuned when first asked for, and only once.

    Args:
        world: where they will play. A preset's parameters are the stored ones.
        validation: where to tune for any other world; None takes the nearest preset's parameters.
    """

    def __init__(self, world: World, validation: World | None) -> None:
        self.stored, is_preset = world_parameters(world)
        self.note = _tuning_note(is_preset, validation, world)
        self._validation = validation
        # Those whose stored parameters are for just this case.
        self._settled = (QUEUE_BASELINES if world.task == "queue" else EVERY_BASELINE) if is_preset else {}
        self._found: Parameters = {}

    def parameters(self, name: str) -> dict[str, float]:
        """Those of the baseline `name`."""
        if self._validation is None or name in self._settled:
            return self.stored.get(name, {})
        if name not in self._found:
            episodes = tuning_episodes(self._validation, TUNING_EPISODES)
            found = tune(name, self._validation, episodes)
            self._found[name] = confirmed(name, self._validation, found, episodes)
        return self._found[name]

    def completed(self, kind: str | Path, given: dict[str, Any]) -> dict[str, Any]:
        """An agent's `given` parameters and the rest. A baseline that is given any is not tuned anew."""
        if not isinstance(kind, str) or kind not in EVERY_BASELINE:
            return {}
        tuned = self.stored.get(kind, {}) if given else self.parameters(kind)
        return EVERY_BASELINE[kind].completed(checked_parameters(kind, given), tuned)


def reported_seeds(world: World, seeds: Iterable[int]) -> list[int]:
    """The seeds to play; only the first where all episodes are the same."""
    checked = checked_seeds(seeds)
    if world.repeats:
        return checked[:1]
    if any(VALIDATION_SEEDS_FROM <= seed < _VALIDATION_END for seed in checked):
        message = f"seeds from {VALIDATION_SEEDS_FROM:,} are those that agents are tuned on; test on others"
        warnings.warn(message, InputWarning, stacklevel=4)
    return checked


def with_reference(given: dict[str, Entrant], world: World) -> tuple[dict[str, Entrant], str]:
    """The entrants, with the tuned reference first unless it is among them, and its label."""
    name = reference_for(world)
    for label, entrant in given.items():
        if entrant.is_built_in and entrant.source == Named(name, {}):
            return given, label
    if name in given:
        raise InputError(f"the label {name!r} is kept for the tuned reference; choose another")
    return {name: Entrant(Named(name, {})), **given}, name


@contextmanager
def _blaming(label: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise error if str(error).startswith(f"{label}: ") else type(error)(f"{label}: {error}") from None


def ready_players(given: dict[str, Entrant], world: World) -> dict[str, Policy]:
    """All are made before any plays, so that a wrong one fails before the work is done."""
    players = {}
    for label, entrant in given.items():
        if isinstance(entrant.source, Named):  # `make` names the culprit
            players[label] = entrant.player(world)
            continue
        with _blaming(label):
            players[label] = entrant.player(world)
            if isinstance(players[label], Agent | TeamAgent) and entrant.env is None:
                require_fit(players[label], team_of(world) if world.task == "team" else seat_of(world))
    return players


def _require_same_episodes(results: dict[str, Result], reference: str) -> None:
    for label, result in results.items():
        if not np.allclose(result.nominal_power_w, results[reference].nominal_power_w, rtol=1e-9, atol=0):
            raise InputError(f"{label}: its environment has other drops or targets than the comparison's")
        if not np.array_equal(result.trace_starts, results[reference].trace_starts):  # type: ignore[arg-type]
            raise InputError(
                f"{label}: its environment played other windows of the trace than the seeds give"
            )


class Rules(NamedTuple):
    """How each agent of a comparison is evaluated."""

    seeds: list[int]
    best_fixed: bool = True
    record: bool = False
    wrapped: EnvLike | None = None  # what agents from outside play, where that is more than the world


def _has_one_optimum(world: World) -> bool:
    """A team's slow comparator is the same for every agent, unless a jammer follows what they play."""
    return world.task == "team" and world.settings.jammer_to_noise_db is None


def _with_optimum_of(solved: Result, result: Result) -> Result:
    def merged(ours: dict[str, Array] | None, theirs: dict[str, Array] | None) -> dict[str, Array] | None:
        return ours and ours | {name: values for name, values in (theirs or {}).items() if "oracle" in name}

    return replace(
        result,
        oracle_loss=solved.oracle_loss,
        oracle_score_curve=solved.oracle_score_curve,
        recorded=merged(result.recorded, solved.recorded),
        connections=merged(result.connections, solved.connections),
    )


def play_all(
    given: dict[str, Entrant], world: World, baselines: TunedBaselines, rules: Rules, progress: Progress
) -> tuple[dict[str, Result], dict[str, dict[str, Any]]]:
    """Each entrant's result, and the parameters that it played with."""
    players = ready_players(given, world)
    results: dict[str, Result] = {}
    parameters: dict[str, dict[str, Any]] = {label: {} for label in given}
    on_plain_world: Result | None = None
    with progress.bar("comparing", len(players) * len(rules.seeds)) as bar:
        for label, (source, own_env) in given.items():
            player = players[label]
            if isinstance(source, Named):
                bar.describe(f"tuning {label}")
                parameters[label] = baselines.completed(*source)
                if parameters[label]:
                    player = make(
                        source.kind, world if own_env is None else world_of(own_env), **parameters[label]
                    )
            # An `Agent` reads and writes the simulator's own formats, which a wrapper would garble.
            envs = own_env, None if isinstance(player, Agent | TeamAgent) else rules.wrapped, world
            bar.describe(f"playing {label}")
            env = next(env for env in envs if env is not None)
            solved = on_plain_world if env is world and _has_one_optimum(world) else None
            with _blaming(label):
                results[label] = evaluate(
                    player,
                    env,
                    rules.seeds,
                    best_fixed=rules.best_fixed and solved is None,
                    record=rules.record,
                    progress=bar.advance,
                )
            if solved:
                results[label] = _with_optimum_of(solved, results[label])
            elif env is world:
                on_plain_world = results[label]
    return results, parameters


def compare(
    title: str,
    world: World,
    agents: AgentLike | None,
    episodes: int | Rules,
    *,
    validation: World | TunedBaselines | None,
    first_seed: int = TEST_SEEDS_FROM,
    best_fixed: bool = True,
    progress: Progress | None = None,
) -> Comparison:
    """Evaluate agents, and the reference if it is not among them.

    Args:
        title: for the reports.
        world: where they play.
        agents: as `entrants` takes them; None for all built-in ones that can play.
        episodes: how many, with seeds from `first_seed`; or all the rules, in place of the next two too.
        validation: where to tune the baselines, as for `TunedBaselines`, or one that is under way.
        first_seed: of the episodes.
        best_fixed: False skips the slower comparator.
        progress: shows a bar.
    """
    baselines = validation if isinstance(validation, TunedBaselines) else TunedBaselines(world, validation)
    names, skipped = playable(world, agents_for(world)) if agents is None else (agents, {})
    given, reference = with_reference(entrants(names), world)
    rules = episodes
    if not isinstance(rules, Rules):
        rules = Rules(reported_seeds(world, range(first_seed, first_seed + rules)), best_fixed)
    notes = notes_on_own_worlds(given, world)
    results, parameters = play_all(given, world, baselines, rules, progress or Progress(quiet=True))
    _require_same_episodes(results, reference)
    found = Comparison(title, Setup.of(world), reference, results, parameters, skipped, baselines.note, world)
    return replace(found, missing_strongest=missing_strongest(given, world), notes=notes)
