"""`evaluate` and `evaluate_game`: agents on seeded episodes, measured against the comparators."""

import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import NamedTuple

from mxl_agents.agent import Policy
from mxl_agents.catalogue import limited_world
from mxl_agents.comparator import MOST_KEPT_BYTES, channel_bytes
from mxl_agents.evaluation.arenas import Arena, arena_for, wrappers_of
from mxl_agents.evaluation.entrants import AgentLike, blaming, entrant_of, lone_player, players_of
from mxl_agents.evaluation.lineup import in_own_worlds, notes_on_own_worlds, playing
from mxl_agents.evaluation.loop import batch_rows, even_batches, is_thread_safe, play
from mxl_agents.evaluation.players import Player
from mxl_agents.evaluation.recorder import (
    HANDOVERS,
    PLAYED_FRAMES,
    RECORDED_MEASURES,
    Measures,
    Recorder,
    Wanted,
)
from mxl_agents.evaluation.seeds import TEST_SEEDS, unseen_seeds
from mxl_agents.results.result import COST, EPISODE_MEASURES, Result, require_pairs
from mxl_agents.suite import suite_of
from mxl_agents.support.optional import is_game
from mxl_agents.support.parallel import in_threads
from mxl_agents.support.progress import Advance, advancing
from mxl_gym import MEASURES, EnvLike, InputError, World, reward_of, seat_of, team_of, world_of
from mxl_gym.support import require_memory

_PLAYING_SHARE = 0.2  # of the time, when each episode is solved with hindsight too
# Frames, tables and results files have these too, and a user's measure would hide them.
_OTHER_NAMES = """
    covariance effective_channel links playing played seed frame connection regret agent difference gap_closed
    median_score power_over_nominal rate_over_target outages regret_oracle regret_best_fixed loss_w
    oracle_loss_w best_fixed_loss_w relative_power relative_loss parameters episodes connections score_divisor
    format_version run runs
"""
_TAKEN_NAMES = {*MEASURES, *EPISODE_MEASURES, *RECORDED_MEASURES, *_OTHER_NAMES.split()}


def wanted_in(envs: Iterable[EnvLike], best_fixed: bool, record: bool, measures: Measures | None) -> Wanted:
    """What to measure in the first of these `envs`. The cost counts if any one's reward leaves it out."""
    if not isinstance(measures, Mapping | None):
        raise InputError('measures must be a dict of functions by name, as in {"mine": lambda frame: ...}')
    given = [env for env in envs if env is not None]
    world, has_cost = world_of(given[0]), any(reward_of(env).has_cost for env in given)
    task = world.task_object
    taken = {*_TAKEN_NAMES, *suite_of(world).scoring.measures, *task.info_keys}
    taken |= {*[HANDOVERS] * world.hands_over, *[COST] * has_cost, *[PLAYED_FRAMES] * task.can_terminate}
    taken |= set(world.settings.episode_settings or ())
    for name, function in (measures or {}).items():
        if not (isinstance(name, str) and name.strip() and name.isprintable() and callable(function)):
            raise InputError(f"the measure {name!r} must be a function of a frame, under a name of one line")
        if name in taken or re.fullmatch(r"outage_\d+|.*_ci95", name):
            raise InputError(f"the measure's name {name!r} is taken; choose another")
    return Wanted(bool(best_fixed), bool(record), dict(measures or {}), has_cost)


def require_room(world: World, wanted: Wanted, episodes: int) -> None:
    """Refuse to record so many `episodes` of one agent unless they fit in the memory."""
    measures = len(RECORDED_MEASURES) + len(world.task_object.info_keys) + len(wanted.measures)
    numbers = (
        episodes * world.episode_frames * measures * (len(world.connections) if world.task_object.team else 1)
    )
    if wanted.record:  # joining the batches copies them
        require_memory(2 * 8 * numbers, "recording every frame", "use fewer seeds or frames, or no record")


class Match(NamedTuple):
    """The episodes that one agent plays, or in a game one agent in each of the `seats`."""

    players: list[Player]
    env: EnvLike
    seats: Sequence[int] | None  # as for `arena_for`
    seeds: list[int]
    wanted: Wanted

    @classmethod
    def of(cls, player: Player, env: EnvLike, seeds: list[int], wanted: Wanted) -> "Match":
        """Of the one agent that plays the environment's task."""
        world = world_of(env)
        seat = player.connection if is_game(env) and player.connection is not None else world.settings.focal
        return cls([player], env, None if world.task_object.team else [seat], seeds, wanted)

    def arena(self) -> AbstractContextManager[Arena]:
        with_links = self.wanted.best_fixed and suite_of(world_of(self.env)).scoring.comparator.needs_links
        return arena_for(self.env, self.seats, with_links)

    def plan(self) -> tuple[list[list[int]], bool]:
        """The seeds of each batch, and whether threads may play them: only if no user's code runs."""
        world = world_of(self.env)
        with self.arena() as arena:
            keeps_channels = suite_of(world).scoring.comparator.wants_channels(self.wanted.best_fixed)
            kept = [min(channel_bytes(seat, arena.episode_frames), MOST_KEPT_BYTES) for seat in arena.seats]
        rows = min(
            batch_rows(world, sum(kept) if keeps_channels else 0), arena.measured_rows or len(self.seeds)
        )
        are_safe = all(player.is_thread_safe for player in self.players) and not self.wanted.measures
        batches = even_batches(self.seeds, rows if all(player.batched for player in self.players) else 1)
        return batches, are_safe and arena.is_bare and is_thread_safe(world)


def _measure_batch(match: Match, arena: Arena, seeds: list[int], advance: Advance) -> list[Result]:
    world = world_of(match.env)
    recorders = [Recorder(world, arena, place, seeds, match.wanted) for place in range(len(match.players))]
    playing_share = _PLAYING_SHARE if recorders[0].comparator.gets_channels else 1.0
    each_frame, left = playing_share / arena.episode_frames, float(len(seeds))
    for frame in play(match.players, arena, seeds):
        for recorder in recorders:
            recorder.add(frame)
        advance(each_frame * len(seeds))
        left -= each_frame * len(seeds)
    return [recorder.result(lambda share: advance(share * left / len(recorders))) for recorder in recorders]


def measure(matches: Mapping[str, Match], advance: Advance) -> dict[str, list[Result]]:
    """A result for each player of each match, by the label that an error then names."""

    def played(label: str, match: Match, batches: list[list[int]]) -> list[list[Result]]:
        with blaming(label), match.arena() as arena:
            return [_measure_batch(match, arena, seeds, advance) for seeds in batches]

    def played_by_copies(label: str, seeds: list[int]) -> list[list[Result]]:
        match = matches[label]
        return played(label, match._replace(players=[player.copy() for player in match.players]), [seeds])

    parts: dict[str, list[list[Result]]] = {label: [] for label in matches}
    # A job for each batch, so that no core idles beside a slow agent.
    shared: list[tuple[str, list[int]]] = []
    for label, match in matches.items():
        with blaming(label):
            batches, is_shared = match.plan()
        if is_shared:
            shared += [(label, seeds) for seeds in batches]
        else:
            parts[label] = played(label, match, batches)
    found = in_threads([partial(played_by_copies, *job) for job in shared])
    for (label, _), results in zip(shared, found, strict=True):
        parts[label] += results
    return {
        label: [Result.joined(list(one)) for one in zip(*own, strict=True)] for label, own in parts.items()
    }


def evaluate(
    agent: AgentLike,
    env: EnvLike,
    seeds: Iterable[int] = TEST_SEEDS,
    *,
    best_fixed: bool = True,
    record: bool = False,
    progress: Advance | bool | None = None,
    measures: Measures | None = None,
) -> Result:
    """Play one episode for each seed, and compare the agent with the task's oracle on the same channels.

    Args:
        agent: any object with `predict`, `Runs`, or an agent in another form that `compare` takes. Built-in
            agents, modules, Stable-Baselines3 models and objects with `batched = True` play many episodes at
            once. A model that was trained behind `VecNormalize` gets its statistics. In a team, each
            connection gets its own copy of a single-connection agent.
        env: any environment of mxl_gym, also in Gymnasium's `SyncVectorEnv` or `AsyncVectorEnv`. Its step
            limit and wrappers apply; a wrapped one is reset and stepped, and one without wrappers is left as
            it is. With PettingZoo, the agent controls the connection that it was made for.
        seeds: one for each episode; by default the first 100 that a model was not trained on. Those that it
            was trained on are refused.
        best_fixed: False skips the best fixed covariance or a team's local optimum, which are slow.
            The queue task has neither.
        record: keep every frame's measures, for `Result.trajectory` and `plot`.
        progress: whether to show a bar; by default, after a few seconds. A function is called with the number
            of episodes done since its last call.
        measures: your own, by name. Each maps a frame, as `mxl_gym.Task.loss` gets it, to (E,) or for a team
            to (E, U). The result has its mean in each episode.

    Returns:
        The measures of each episode.

    Raises:
        InputError: if the agent was made for a connection whose observations or actions mean something else.
    """
    world, row = limited_world(env), entrant_of(agent)
    entrants = playing({"": row})
    wanted = wanted_in([env, *(one.env for one in entrants.values())], best_fixed, record, measures)
    if not wrappers_of(env):
        entrants = in_own_worlds(entrants, world)
    players = players_of(entrants, world)
    notes_on_own_worlds(entrants, players, world)
    checked = unseen_seeds(seeds, players.values(), world)
    require_room(world, wanted, len(checked) * len(players))
    matches = {
        label: Match.of(players[label], env if entrant.env is None else entrant.env, checked, wanted)
        for label, entrant in entrants.items()
    }
    with advancing(progress, "evaluating", len(checked)) as advance:
        found = measure(matches, lambda episodes: advance(episodes / len(matches)))
    results = [result for (result,) in found.values()]
    for result in results:
        require_pairs(result, results[0])
    return Result.of_runs(dict(zip(row.runs, results, strict=True))) if row.runs else results[0]


def evaluate_game(
    agents: Sequence[Policy] | Policy,
    env: EnvLike,
    seeds: Iterable[int] = TEST_SEEDS,
    *,
    record: bool = False,
    progress: Advance | bool | None = None,
    measures: Measures | None = None,
) -> list[Result]:
    """As `evaluate`, with an agent on every connection and without the best fixed covariance.

    Args:
        agents: in the order of the connections, or one that all share. Each connection has its own memory.
        env: the PettingZoo environment, wrapped or not, or any unwrapped environment of mxl_gym.
        seeds: as for `evaluate`.
        record: keep every frame's measures.
        progress: as for `evaluate`.
        measures: as for `evaluate`, applied to each connection separately.

    Returns:
        A result for each connection; in the cells task, for each station's users.
    """
    world = limited_world(env)
    seats = range(len(team_of(world).seats))
    listed = (
        list(agents)
        if isinstance(agents, Sequence) and not isinstance(agents, str)
        else [agents] * len(seats)
    )
    if len(listed) != len(seats):
        players_name = "stations" if seat_of(world).service else "connections"
        raise InputError(
            f"give one agent for all {len(seats)} {players_name}, or one for each; got {len(listed)}"
        )
    players: list[Player] = []
    for seat, agent in enumerate(listed):
        player = lone_player(agent, world, seat)
        is_again = any(player.agent is earlier.agent for earlier in players)  # and could mix up its memories
        players.append(player.copy() if is_again else player)
    wanted = wanted_in([env], False, record, measures)
    checked = unseen_seeds(seeds, players, world)
    require_room(world, wanted, len(checked) * (1 if world.task_object.team else len(players)))
    with advancing(progress, "evaluating", len(checked)) as advance:
        return measure({"": Match(players, env, seats, checked, wanted)}, advance)[""]
