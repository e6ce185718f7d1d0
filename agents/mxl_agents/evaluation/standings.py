"""The measurements behind the leaderboard."""

import os
import shlex
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mxl_agents.catalogue import AGENTS, for_task, make
from mxl_agents.evaluation import evaluate, evaluate_game
from mxl_agents.evaluation.comparison import Comparison, compare, playable
from mxl_agents.evaluation.tuning import reported_episodes
from mxl_agents.learned.network import features_of
from mxl_agents.learned.policy_files import INFERRING_WEIGHTS, SHIPPED, load_policy, shipped_path
from mxl_agents.learned.untrained import untrained_agent
from mxl_agents.result import Result
from mxl_gym import PowerControlEnv, World, build_world

UNTRAINED = "untrained"  # the label of the learned policy before any training


class Case(NamedTuple):
    title: str
    settings: dict[str, Any]


# So long that neither a quiet first frame nor draining a queue before the end gains anything.
LONG = {"episode_frames": 2000}
MOBILE_CASES = (
    Case("mobile, 2,000 frames", LONG),
    Case("mobile, low SINR (focal 1)", {"focal": 1}),
    Case("mobile, 30 km/h (focal 2)", {"focal": 2}),
    Case("mobile, 130 km/h (focal 3)", {"focal": 3}),
    Case("mobile, 32 subcarriers", {"subcarriers": 32}),
    Case("mobile, tolerance x 10", {"tolerance_factor": 20.0}),
    Case("mobile, tolerance / 10", {"tolerance_factor": 0.2}),
)
NR_CASES = (
    Case("nr-uma, 30 km/h (focal 2)", {"scenario": "nr-uma", "focal": 2}),
    Case("nr-uma, 130 km/h (focal 3)", {"scenario": "nr-uma", "focal": 3}),
)


def trace_case(text: str) -> Case:
    """From 'FILE key=H mean_snr_db=20'."""
    words = shlex.shlex(text, posix=True)
    words.whitespace_split, words.commenters, words.escape = True, "", ""  # a Windows path has backslashes
    path, *pairs = [text] if os.path.exists(text) else words
    return Case(
        Path(path).name, {"trace": path} | {pair.partition("=")[0]: pair.partition("=")[2] for pair in pairs}
    )


def lineup(world: World, names: Sequence[str]) -> dict[str, Any]:
    """Those of the `names` that can play in this world, and its task's untrained network."""
    untrained = for_task(world, lambda seat: untrained_agent(seat, world.task), is_central=False)
    return {name: name for name in playable(world, names)[0]} | {UNTRAINED: untrained}


def play_case(case: Case, episodes: int, names: Sequence[str] = AGENTS, task: str = "single") -> Comparison:
    """With the baselines tuned for it, and fewer `episodes` for a large network."""
    world = build_world(task=task, **case.settings)
    agents, count = lineup(world, names), reported_episodes(world, episodes)
    return compare(case.title, world, agents, count, validation=world, best_fixed=False)


def all_seats(name: str, episodes: int) -> list[Result]:
    """One kind of agent in every seat of the default network."""
    world = build_world()
    return evaluate_game(
        [make(name, world, seat.index) for seat in world.connections], world, range(episodes)
    )


class TrainingSeed(NamedTuple):
    policy: str
    description: dict[str, Any]
    result: Result


def world_for_policy(path: Path) -> World:
    """The default scenario, with the feedback that this policy is for."""
    infers = features_of(load_policy(path).arrays).endswith("inferring")
    return build_world("gradient-only" if infers else "mobile")


def training_seeds(paths: Sequence[Path], episodes: int) -> list[TrainingSeed]:
    """The shipped policies and these others on the default scenario, with the feedback that they are for."""
    found = []
    for path in (*map(shipped_path, (*SHIPPED, INFERRING_WEIGHTS)), *paths):
        description, world = load_policy(path).description, world_for_policy(path)
        infers = world.settings.feedback == "gradient"
        result = evaluate(make(path, world), world, range(episodes), best_fixed=False)
        found.append(
            TrainingSeed(description["algorithm"] + ", on the gradient" * infers, description, result)
        )
    return found


def decision_times_s() -> dict[str, float]:
    """The median time of `predict` on one observation, over a default episode."""
    env, times_s = PowerControlEnv(), {}
    for name in AGENTS:
        agent, observation, spent_s = make(name, env), env.reset(seed=0)[0], []
        for _ in range(env.world.episode_frames):
            start_s = time.perf_counter()
            action = agent.predict(observation)[0]
            spent_s.append(time.perf_counter() - start_s)
            observation = env.step(action)[0]
        times_s[name] = float(np.median(spent_s))
    return times_s
