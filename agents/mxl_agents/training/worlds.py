"""The worlds that a run trains, validates and is tested in."""

import itertools
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from mxl_agents.results.result import VALIDATION_SEEDS_FROM
from mxl_agents.suite import Variation, suite_of, trained_place
from mxl_agents.training.plan import Plan
from mxl_agents.training.stock import require_actions
from mxl_gym import (
    Episodes,
    InputError,
    InputWarning,
    SharedVectorEnv,
    TraceSettings,
    World,
    build_world,
    registered_tasks,
)

# The shares of a trace after which its validation frames and its test frames begin.
VALIDATION_FROM, TEST_FROM = 0.6, 0.75
_TRAINING_WINDOW_FRAMES = 200
_TRIED_SEEDS = range(8)
_OF_A_PROFILE = dict.fromkeys(("delay_spread_s", "tap_delays_s", "tap_powers_db"))
_EXACT_FEEDBACK = {"gradient_noise": 0.0, "gradient_noise_tails": "gaussian", "estimation_error": 0.0}


class Worlds(NamedTuple):
    """For a simulated scenario, all four worlds are one."""

    whole: World  # as the user gave it
    validation: World
    tuning: World  # baselines may use every frame that the policy may
    test: World
    training: list[World]  # several if varied


def trace_world(plan: Plan, **changes: Any) -> World:
    """That of the plan's trace, with these `changes` to its settings."""
    settings, of_task = plan.settings | changes, dict(registered_tasks()[plan.task].settings)
    own = {name: settings.pop(name) for name in of_task if name in settings}
    return build_world(TraceSettings(**settings), plan.trace, task=plan.task, **own)


def _split_trace(plan: Plan) -> Worlds:
    """All parts have the scale and the defaults of the frames before the test's."""
    whole = trace_world(plan)
    assert whole.reading
    assert isinstance(whole.settings, TraceSettings)
    count, (begin, end) = whole.reading.frames, whole.settings.episode_span
    first, validation_first, test_first, stop = (
        round(count * (begin + share * (end - begin))) for share in (0.0, VALIDATION_FROM, TEST_FROM, 1.0)
    )
    if not first < validation_first < test_first < stop:
        raise InputError(f"{plan.trace}: {stop - first} frames are too few to split for training and testing")
    span = (0, 1) if plan.calibrates_on_all_frames else (test_first / count, stop / count)
    given_frames = whole.settings.episode_frames
    calibrated = trace_world(
        plan, episode_span=span, episode_frames=given_frames and min(given_frames, stop - test_first)
    )
    if plan.trace_checksum and plan.trace_checksum != calibrated.checksum():
        raise InputError(
            f"{plan.trace} has changed since the run began, so its test frames may have been trained on; "
            "restore the file, or start a new run"
        )
    window_frames = given_frames or min(_TRAINING_WINDOW_FRAMES, max((validation_first - first) // 2, 1))
    return Worlds(
        whole=whole,
        validation=calibrated.part(range(validation_first, test_first), given_frames or count),
        tuning=calibrated.part(range(test_first), given_frames or count),
        test=calibrated.part(range(test_first, stop), given_frames or count),
        training=[calibrated.part(range(first, validation_first), window_frames)],
    )


def _changed(world: World, changes: Mapping[str, Any]) -> World:
    """With drops of its own, unlike `World.varied`. Changes that name a `scenario` leave nothing of it."""
    if "scenario" in changes:
        return build_world(task=world.task, **changes)
    scenario: Any = world.settings.replace(**changes)
    return build_world(scenario, task=world.task_object)


def _drawing(world: World, more: Mapping[str, Any]) -> World:
    """With each of `more` episode settings that it can draw. Those that it draws already stay."""
    for name, distribution in more.items():
        if name not in (drawn := world.settings.episode_settings or {}):
            with suppress(InputError):  # such as a delay profile beside first-order fading
                freed = _OF_A_PROFILE if name == "profile" else {}
                world = _changed(world, freed | {"episode_settings": drawn | {name: distribution}})
    return world


def _varied(world: World, variation: Variation) -> World | None:
    """None if it does not suit the scenario, as a fourth connection does not suit a pair."""
    try:
        varied = _drawing(_changed(world, variation.fixed) if variation.fixed else world, variation.drawn)
        if varied is not world:
            Episodes(varied).reset(_TRIED_SEEDS)
    except InputError:
        return None
    return varied


def varied_worlds(world: World, variations: Sequence[Variation]) -> list[World]:
    if replaced := world.settings.changed().keys() & suite_of(world).training.unvaried:
        raise InputError(f"--varied would replace your own {min(replaced)}, so it cannot go with them")
    found = [_varied(world, variation) for variation in variations]
    if unsuited := found.count(None):
        total = sum(variation != Variation() for variation in variations)
        message = (
            f"--varied plays the scenario itself for {unsuited} of {total} variations that do not suit it"
        )
        warnings.warn(message, InputWarning, stacklevel=2)
    return [varied or world for varied in found]


def worlds_of(plan: Plan) -> Worlds:
    """A scenario keeps its uses apart by seed, and a trace by time."""
    if plan.trace is not None:
        return _split_trace(plan)
    world = build_world({"preset": "mobile", **plan.settings}, task=plan.task)  # whatever the task's default
    training = varied_worlds(world, suite_of(world).training.variations) if plan.varied else [world]
    return Worlds(world, world, world, world, training)


def require_playable(plan: Plan, world: World) -> None:
    """Refuses a world that has no episode, or that the plan's algorithm cannot play."""
    Episodes(world).reset([VALIDATION_SEEDS_FROM])
    training = suite_of(world).training
    try:
        if plan.algorithm in training.algorithms and training.untrained:  # which refuses a useless feedback
            training.untrained(trained_place(world))
        elif world.task_object.team:
            shared = SharedVectorEnv(1, world, task=world.task)  # which refuses seats that differ in size
            require_actions(plan.algorithm, shared.single_action_space)
    except InputError as error:
        raise InputError(f"{plan.algorithm}: {error}") from None


def _with_feedback(world: World, variation: Variation) -> World:
    """Its noise and errors replace the world's own, whether those are fixed or drawn."""
    own = world.settings.episode_settings or {}
    drawn = {name: own[name] for name in own if name not in _EXACT_FEEDBACK} | dict(variation.drawn)
    return _changed(world, {**_EXACT_FEEDBACK, **variation.fixed, "episode_settings": drawn})


def with_varied_feedback(training: list[World]) -> list[World]:
    """Each of these simulated worlds under each kind of feedback, in an order that keeps changing both."""
    variations = suite_of(training[0]).training.feedback_variations
    return list(map(_with_feedback, itertools.cycle(training), variations * len(training))) or training
