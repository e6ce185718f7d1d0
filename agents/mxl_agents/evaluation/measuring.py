"""`evaluate` and `evaluate_game`: agents on seeded episodes, measured against the comparators."""

import re
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial

from mxl_agents.agent import Policy
from mxl_agents.catalogue import limited_world, make
from mxl_agents.comparator import MOST_KEPT_BYTES, channel_bytes
from mxl_agents.evaluation.fairness import notes_on_own_worlds
from mxl_agents.evaluation.hints import hint_at_settings, one_hint
from mxl_agents.evaluation.lineup import AgentSpec, made_runs
from mxl_agents.evaluation.loop import batch_rows, even_batches, play
from mxl_agents.evaluation.modules import with_predict
from mxl_agents.evaluation.recorder import RECORDED_MEASURES, Measures, Recorder, Wanted
from mxl_agents.evaluation.runs import Runs
from mxl_agents.evaluation.seating import own_seat, takes_batches
from mxl_agents.evaluation.seeds import FirstSeeds, unseen_seeds
from mxl_agents.evaluation.sharing import is_our_agent, is_our_world, run_jobs
from mxl_agents.evaluation.stages import Stage, is_bare, stage_for
from mxl_agents.result import EPISODE_MEASURES, Result, require_pairs
from mxl_agents.suite import suite_of
from mxl_agents.support.optional import is_game
from mxl_agents.support.progress import Progress
from mxl_gym import MEASURES, EnvLike, InputError, World, own_copy, world_of
from mxl_gym.support import require_memory

Advance = Callable[[float], None]  # hears how many more episodes are done
_PLAYING_SHARE = 0.2  # of the time, when each episode is solved with hindsight too
# Frames, tables and results files have these too, and a user's measure would hide them.
_OTHER_NAMES = """
    covariance effective_channel links playing played seed frame connection regret agent difference gap_closed
    median_score power_over_nominal rate_over_target outages regret_oracle regret_best_fixed loss_w
    oracle_loss_w best_fixed_loss_w relative_power relative_loss parameters episodes connections score_divisor
    format_version run runs
"""
_TAKEN_NAMES = {*MEASURES, *EPISODE_MEASURES, *RECORDED_MEASURES, *_OTHER_NAMES.split()}


def checked_measures(measures: Measures | None, world: World) -> Measures:
    if not isinstance(measures, Mapping | None):
        raise InputError('measures must be a dict of functions by name, as in {"mine": lambda frame: ...}')
    taken = {*_TAKEN_NAMES, *suite_of(world).measures, *world.task_object.info_keys}
    for name, function in (measures or {}).items():
        if not (isinstance(name, str) and name.strip() and name.isprintable() and callable(function)):
            raise InputError(f"the measure {name!r} must be a function of a frame, under a name of one line")
        if name in taken or re.fullmatch(r"outage_\d+|.*_ci95", name):
            raise InputError(f"the measure's name {name!r} is taken; choose another")
    return dict(measures or {})


def require_room(world: World, wanted: Wanted, episodes: int) -> None:
    """Refuse to record so many `episodes` of one agent unless they fit in the memory."""
    measures = len(RECORDED_MEASURES) + len(world.task_object.info_keys) + len(wanted.measures)
    numbers = (
        episodes * world.episode_frames * measures * (len(world.connections) if world.task_object.team else 1)
    )
    if wanted.record:  # joining the batches copies them
        require_memory(2 * 8 * numbers, "recording every frame", "use fewer seeds or frames, or no record")


def _measure_batch(
    agents: list[Policy], stage: Stage, world: World, seeds: list[int], wanted: Wanted, advance: Advance
) -> list[Result]:
    recorders = [Recorder(world, stage, place, seeds, wanted) for place in range(len(agents))]
    playing_share = _PLAYING_SHARE if recorders[0].comparator.gets_channels else 1.0
    each_frame, left = playing_share / stage.episode_frames, float(len(seeds))
    for frame in play(agents, stage, seeds):
        for recorder in recorders:
            recorder.add(frame)
        advance(each_frame * len(seeds))
        left -= each_frame * len(seeds)
    return [recorder.result(lambda share: advance(share * left / len(recorders))) for recorder in recorders]


def _rows(agents: list[Policy], stage: Stage, world: World, best_fixed: bool) -> int:
    """How many episodes to play at once."""
    if not all(map(takes_batches, agents)):
        return 1
    kept_bytes = sum(min(channel_bytes(seat, stage.episode_frames), MOST_KEPT_BYTES) for seat in stage.seats)
    most = batch_rows(world, kept_bytes if suite_of(world).comparator.wants_channels(best_fixed) else 0)
    return min(stage.rows or most, most)


@contextmanager
def _advancing(progress: Advance | bool | None, episodes: int) -> Iterator[Advance]:
    if callable(progress):
        lock = threading.Lock()  # batches may be played on several threads

        def one_at_a_time(done: float) -> None:
            with lock:
                progress(done)

        yield one_at_a_time
    elif progress:
        with Progress().bar("evaluating", episodes) as bar:
            yield bar.advance
    else:
        yield lambda _: None


def _measure(
    agents: list[Policy],
    env: EnvLike,
    seats: Sequence[int] | None,
    seeds: Iterable[int],
    wanted: Wanted,
    progress: Advance | bool,
) -> list[Result]:
    """A result for each agent. `seats` are as for `stage_for`."""
    for agent in agents:
        if isinstance(agent, str):
            raise InputError(f"{agent!r} is only a name; pass mxl_agents.make({agent!r}, env)")
        if isinstance(agent, Runs):
            raise InputError("Runs is for evaluate, compare and vary; give each connection one agent")
    world, agents = world_of(env), list(map(with_predict, agents))
    checked = unseen_seeds(seeds, agents, world)
    require_room(limited_world(env), wanted, len(checked) * (1 if world.task_object.team else len(agents)))
    with_links = wanted.best_fixed and suite_of(world).comparator.needs_links
    with stage_for(env, seats, with_links) as stage, _advancing(progress, len(checked)) as advance:
        batches = even_batches(checked, _rows(agents, stage, world, wanted.best_fixed))
        is_ours = (
            all(map(is_our_agent, agents)) and is_bare(env) and is_our_world(world) and not wanted.measures
        )

        def measured(batch: list[int]) -> list[Result]:
            if not is_ours or len(batches) == 1:
                return _measure_batch(agents, stage, world, batch, wanted, advance)
            with stage_for(env, seats, with_links) as own_stage:
                return _measure_batch(list(map(own_copy, agents)), own_stage, world, batch, wanted, advance)

        parts = run_jobs([partial(measured, batch) for batch in batches], is_ours)
    return [Result.joined(list(results)) for results in zip(*parts, strict=True)]


def _evaluate_runs(
    runs: Runs, env: EnvLike, given_seeds: Iterable[int], wanted: Wanted, progress: Advance | bool
) -> Result:
    world = limited_world(env)
    made, results = made_runs(runs, world), {}
    notes_on_own_worlds({f"run {name}": AgentSpec(*pair) for name, pair in made.items()}, world)
    seeds = unseen_seeds(given_seeds, (agent for agent, _ in made.values()), world)
    require_room(world, wanted, len(seeds) * len(made))
    with one_hint(), _advancing(progress, len(seeds)) as advance:
        for name, (agent, own_env) in made.items():
            results[name] = evaluate(
                agent,
                env if own_env is None else own_env,
                seeds,
                progress=lambda episodes: advance(episodes / len(made)),
                **wanted._asdict(),
            )
    for result in results.values():
        require_pairs(result, results[next(iter(results))])
    return Result.of_runs(results)


def evaluate(
    agent: Policy | Runs,
    env: EnvLike,
    seeds: Iterable[int] = FirstSeeds(100),
    *,
    best_fixed: bool = True,
    record: bool = False,
    progress: Advance | bool = False,
    measures: Measures | None = None,
) -> Result:
    """Play one episode for each seed, and compare the agent with the task's oracle on the same channels.

    Args:
        agent: any object with `predict`, a torch module from observations to actions, or `Runs`. Built-in
            agents, modules, Stable-Baselines3 models and objects with `batched = True` play many episodes at
            once. A model that was trained behind `VecNormalize` gets its statistics. In a team, each
            connection gets its own copy of a single-connection agent.
        env: any environment of mxl_gym. Its step limit and wrappers apply; a wrapped one is reset and
            stepped, and one without wrappers is left as it is. With PettingZoo, the agent controls the
            connection that it was made for.
        seeds: one for each episode; by default the first 100 that a model was not trained on. Those that it
            was trained on are refused.
        best_fixed: False skips the best fixed covariance or a team's local optimum, which are slow.
            The queue task has neither.
        record: keep every frame's measures, for `Result.trajectory` and `plot`.
        progress: True shows a bar. A function is called with the number of episodes done since its last call.
        measures: your own, by name. Each maps a frame, as `mxl_gym.Task.loss` gets it, to (E,) or for a team
            to (E, U). The result has its mean in each episode.

    Returns:
        The measures of each episode. A Stable-Baselines3 model that loses to uniform power, and whose
        settings are known to fail here, also gets a hint on standard error.

    Raises:
        InputError: if the agent was made for a connection whose observations or actions mean something else.
    """
    world = world_of(env)
    wanted = Wanted(bool(best_fixed), bool(record), checked_measures(measures, world))
    if isinstance(agent, Runs):
        return _evaluate_runs(agent, env, seeds, wanted, progress)
    seat = own_seat(agent) if is_game(env) else None
    seats = None if world.task_object.team else [world.settings.focal if seat is None else seat.index]
    result = _measure([agent], env, seats, seeds, wanted, progress)[0]
    hint_at_settings(agent, env, result, lambda limited: _of_uniform(limited, result))
    return result


def _of_uniform(world: World, result: Result) -> Result:
    return evaluate(make("uniform", world), world, result.seeds.tolist(), best_fixed=False)


def _one_for_each_seat(agents: Sequence[Policy] | Policy, count: int) -> list[Policy]:
    """An object that has several seats is copied, where it could mix up their memories."""
    listed = list(agents) if isinstance(agents, Sequence) else [agents] * count
    if len(listed) != count:
        raise InputError(f"give one agent for all {count} connections, or one for each; got {len(listed)}")
    is_again = [any(agent is earlier for earlier in listed[:place]) for place, agent in enumerate(listed)]
    return [own_copy(agent) if again else agent for agent, again in zip(listed, is_again, strict=True)]


def evaluate_game(
    agents: Sequence[Policy] | Policy,
    env: EnvLike,
    seeds: Iterable[int] = FirstSeeds(100),
    *,
    record: bool = False,
    progress: Advance | bool = False,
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
        A result for each connection.
    """
    world = world_of(env)
    listed = _one_for_each_seat(agents, len(world.connections))
    wanted = Wanted(best_fixed=False, record=bool(record), measures=checked_measures(measures, world))
    return _measure(listed, env, range(len(listed)), seeds, wanted, progress)
