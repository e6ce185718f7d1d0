"""The worlds that a run trains, validates and is tested in."""

import itertools
import warnings
from typing import Any, NamedTuple

from mxl_agents.learned.untrained import untrained_agent
from mxl_agents.result import VALIDATION_SEEDS_FROM
from mxl_agents.training.plan import OWN_TASKS, Plan
from mxl_agents.training.recipes import FEEDBACK_VARIATIONS, QUEUE_VARIATIONS, TEAM_VARIATIONS, VARIATIONS
from mxl_gym import (
    Episodes,
    InputError,
    InputWarning,
    Scenario,
    SharedVectorEnv,
    TraceSettings,
    World,
    build_world,
    load_scenario,
    seat_of,
)

# The shares of a trace after which its validation frames and its test frames begin.
VALIDATION_FROM, TEST_FROM = 0.6, 0.75
_TRAINING_WINDOW_FRAMES = 200
_TRIED_SEEDS = range(8)
_OF_A_PROFILE = dict.fromkeys(("delay_spread_s", "tap_delays_s", "tap_powers_db"))
_VARIATIONS = {"single": VARIATIONS, "team": TEAM_VARIATIONS, "queue": QUEUE_VARIATIONS}


class Worlds(NamedTuple):
    """For a simulated scenario, all four worlds are one."""

    whole: World  # as the user gave it
    validation: World
    tuning: World  # baselines may use every frame that the policy may
    test: World
    training: list[dict[str, Any]]  # keywords for `build_world` or an environment; several if varied


def _split_trace(plan: Plan) -> Worlds:
    settings = {**plan.settings, "trace": plan.trace, "task": plan.task}
    whole = build_world(**settings)
    assert whole.reading
    assert isinstance(whole.settings, TraceSettings)
    if plan.trace_checksum and plan.trace_checksum != whole.checksum():
        raise InputError(
            f"{plan.trace} has changed since the run began, so its test frames may have been trained on; "
            "restore the file, or start a new run"
        )
    count, (begin, end) = whole.reading.frames, whole.settings.episode_span
    first, validation_first, test_first, stop = (
        round(count * (begin + share * (end - begin))) for share in (0.0, VALIDATION_FROM, TEST_FROM, 1.0)
    )
    if not first < validation_first < test_first < stop:
        raise InputError(f"{plan.trace}: {stop - first} frames are too few to split for training and testing")

    def part(start: int, stop: int, frames: int | None) -> dict[str, Any]:
        return settings | {
            "episode_span": (start / count, stop / count),
            "episode_frames": frames and min(frames, stop - start),
        }

    given_frames = whole.settings.episode_frames
    window_frames = given_frames or min(_TRAINING_WINDOW_FRAMES, max((validation_first - first) // 2, 1))
    return Worlds(
        whole=whole,
        validation=build_world(**part(validation_first, test_first, given_frames)),
        tuning=build_world(**part(first, test_first, given_frames)),
        test=build_world(**part(test_first, stop, given_frames)),
        training=[part(first, validation_first, window_frames)],
    )


def _variation(scenario: Scenario, changes: dict[str, Any], task: str) -> Scenario | None:
    """None if these changes do not suit the scenario, as a fourth connection's do not suit a pair."""
    if not changes:
        return scenario
    try:
        varied = scenario.replace(**(_OF_A_PROFILE if "profile" in changes else {}) | changes)
        Episodes(build_world(varied, task=task)).reset(_TRIED_SEEDS)
    except InputError:
        return None
    return varied


def _variations(scenario: Scenario, task: str) -> list[Scenario]:
    found = [_variation(scenario, changes, task) for changes in _VARIATIONS[task]]
    if unsuited := sum(varied is None for varied in found):
        total = sum(map(bool, _VARIATIONS[task]))
        message = (
            f"--varied plays the scenario itself for {unsuited} of {total} variations that do not suit it"
        )
        warnings.warn(message, InputWarning, stacklevel=2)
    return [varied or scenario for varied in found]


def worlds_of(plan: Plan) -> Worlds:
    """A scenario keeps its uses apart by seed, and a trace by time."""
    if plan.trace is not None:
        return _split_trace(plan)
    scenario = load_scenario(plan.settings)
    world = build_world(scenario, task=plan.task)
    if plan.varied and scenario.arrivals is not None:
        raise InputError("--varied changes the load, so it cannot go with your own arrivals")
    scenarios = _variations(scenario, plan.task) if plan.varied else [scenario]
    training = [{"scenario": varied, "task": plan.task} for varied in scenarios]
    return Worlds(whole=world, validation=world, tuning=world, test=world, training=training)


def require_playable(plan: Plan, world: World) -> None:
    """Refuses a world that has no episode, or that the plan's algorithm cannot play."""
    Episodes(world).reset([VALIDATION_SEEDS_FROM])
    try:
        if plan.algorithm in OWN_TASKS:
            untrained_agent(seat_of(world), plan.task)  # which refuses a feedback that it cannot use
        elif plan.task == "team":
            SharedVectorEnv(1, world)  # which refuses connections that differ in size
    except InputError as error:
        raise InputError(f"{plan.algorithm}: {error}") from None


def with_varied_feedback(training: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Each of these simulated worlds under each kind of feedback, in an order that keeps changing both."""
    count = len(training) * len(FEEDBACK_VARIATIONS)
    pairs = zip(itertools.cycle(training), itertools.cycle(FEEDBACK_VARIATIONS))
    return [
        {"scenario": settings["scenario"].replace(**feedback)}
        for settings, feedback in itertools.islice(pairs, count)
    ]
