"""A Stable-Baselines3 model must meet spaces and observations like those that it was trained on."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import Box, Space

from mxl_agents.evaluation import normalisers
from mxl_agents.evaluation.normalisers import SAME_WRAPPERS, holds_raw, is_raw
from mxl_agents.support.optional import SB3_ALGORITHM, SB3_POLICY, VEC_NORMALIZE
from mxl_gym import InputError, InputWarning, Seat, Team

Normalise = Callable[[Any], Any]
_GIVE_STATISTICS = (
    f"{SAME_WRAPPERS}, as in VecNormalize.load(path, mxl_agents.make_vec_env()), or name it as "
    "sb3:model.zip,normalize=statistics.pkl"
)


class Offer(NamedTuple):
    """What an agent meets in its seat."""

    seat: Seat | Team
    opening: Any  # its first observations
    is_batched: bool = True  # whether they have a first axis of rows
    action_space: Space | None = None  # where wrappers may have changed the seat's
    normalisers: Sequence[Any] = ()  # the wrappers that scale its observations by running statistics


def is_sb3_model(agent: object) -> bool:
    """Whether this is a model or a policy of Stable-Baselines3, without importing it."""
    return SB3_ALGORITHM.has_instance(agent) or SB3_POLICY.has_instance(agent)


def _meanings(holder: Any) -> list[dict[str, Any]] | None:
    """The mark that an environment leaves on its spaces, if a wrapper has not replaced both."""
    spaces = (getattr(holder, name, None) for name in ("action_space", "observation_space"))
    return next(filter(None, (getattr(space, "mxl_gym_seats", None) for space in spaces)), None)


def _training_meanings(model: Any) -> list[dict[str, Any]] | None:
    """From its own spaces, or else from an environment that it still holds in this process."""
    base = getattr(getattr(model, "env", None), "unwrapped", None)
    return _meanings(model) or _meanings(getattr(getattr(base, "envs", [base])[0], "unwrapped", None))


def _require_same_meaning(model: Any, seat: Seat | Team) -> None:
    trained, here = _training_meanings(model), vars(seat.new_action_space())["mxl_gym_seats"]
    if trained and len(trained) != len(here):
        raise InputError(f"the agent was made for a team of {len(trained)}, but it would play {len(here)}")
    for theirs, ours in zip(trained or (), here, strict=False):
        if differing := [name for name in ours if theirs.get(name, ours[name]) != ours[name]]:
            made_for, found = (
                ", ".join(f"{name}={one[name]!r}" for name in differing) for one in (theirs, ours)
            )
            raise InputError(
                f"the model was made for a connection with {made_for}, but it would play one with {found}; "
                "use the settings that it was trained with"
            )


def _require_no_lost_statistics(model: Any, seat: Seat | Team) -> None:
    """For a model that is about to get observations that are not normalised."""
    if normalisers.was_behind_vecnormalize(model, seat) and model.get_vec_normalize_env() is None:
        raise InputError(
            "the model may have been trained behind VecNormalize, and lacks its statistics; "
            f"{_GIVE_STATISTICS}; if it needs none, give model.policy"
        )


def on_raw_observations(agent: Any, seat: Seat, opening: Any) -> Any:
    """The agent of a `LearnedPolicy` that no `WithMemory` makes features for; anything else as it is."""
    policy = getattr(agent, "policy", agent)
    if not (is_sb3_model(agent) and hasattr(policy, "as_agent") and is_raw(opening, seat)):
        return agent
    if normalisers.held_by(agent):
        raise InputError(f"the model was trained on normalised features; {SAME_WRAPPERS}")
    _require_no_lost_statistics(agent, seat)
    try:
        return policy.as_agent(seat)
    except InputError as error:
        raise InputError(f"the model {error}") from None


def _takes_actions_of(offered: Space, trained: Space) -> bool:
    """`ClipAction` takes any numbers, and a type's precision changes nothing."""
    if not (isinstance(offered, Box) and isinstance(trained, Box) and offered.shape == trained.shape):
        return offered == trained
    return not offered.is_bounded() or np.allclose([offered.low, offered.high], [trained.low, trained.high])


def _require_spaces(model: Any, offer: Offer) -> None:
    trained_shape = getattr(getattr(model, "observation_space", None), "shape", None)
    if trained_shape and isinstance(offer.opening, np.ndarray):
        shape = offer.opening.shape[1:] if offer.is_batched else offer.opening.shape
        if shape != trained_shape:
            raise InputError(
                f"the model takes observations of shape {trained_shape}, and the environment's have shape "
                f"{shape}; use the settings that it was trained with, and {SAME_WRAPPERS}"
            )
    actions = offer.seat.new_action_space() if offer.action_space is None else offer.action_space
    trained = getattr(model, "action_space", actions)
    if not _takes_actions_of(actions, trained):
        raise InputError(f"the model's actions are {trained}, not {actions}; {SAME_WRAPPERS}")


def normaliser_for(model: Any, offer: Offer) -> Normalise | None:
    """What must be applied to the observations for this model. Refuses those that do not suit it."""
    _require_same_meaning(model, offer.seat)
    _require_spaces(model, offer)
    held, owns = normalisers.held_by(model), normalisers.trained_behind(model)
    if held and not owns:  # it came with `load(path, env)`
        normalisers.require_gathered(held, _least_count(model))
        if model.num_timesteps and model._last_original_obs is None:
            raise InputError("the model was trained without VecNormalize; load it without these statistics")
        owns = [held]
    for given in offer.normalisers:
        if owns:
            normalisers.require_among(owns, given)
        else:
            normalisers.require_gathered(given, _least_count(model))
    if held is None:
        _check_without_statistics(model, offer)
    elif not any(map(VEC_NORMALIZE.has_instance, offer.normalisers)):
        return _missing_normaliser(model, held, offer)
    return None


def _least_count(model: Any) -> float:
    """Half of what one environment's statistics saw in its training. A bare policy does not say."""
    if not SB3_ALGORITHM.has_instance(model):
        return 2
    return model.num_timesteps / np.size(model._last_episode_starts) / 2  # `load` may replace `n_envs`


def _has_other_bounds(model: Any, seat: Seat | Team) -> bool:
    trained, ours = getattr(model, "observation_space", None), seat.new_observation_space()
    return (
        isinstance(trained, Box) and trained.shape == ours.shape and not np.allclose(trained.high, ours.high)
    )


def _check_without_statistics(model: Any, offer: Offer) -> None:
    """Its last observation is saved with a model, unless that is loaded with an environment."""
    seat, last_seen = offer.seat, getattr(model, "_last_obs", None)
    given_raw = not offer.normalisers and holds_raw(offer.opening, seat, offer.is_batched)
    trained_raw = None if last_seen is None else holds_raw(last_seen, seat)
    if given_raw and (trained_raw is False or (trained_raw is None and _has_other_bounds(model, seat))):
        raise InputError(
            "the model was trained on normalised or otherwise changed observations, and this environment "
            f"gives raw ones; {_GIVE_STATISTICS}"
        )
    if given_raw and trained_raw is None:
        _require_no_lost_statistics(model, seat)
    if trained_raw and offer.normalisers:
        raise InputError(
            f"the model was trained on raw observations, and {type(offer.normalisers[0]).__name__} "
            f"normalises them here; {SAME_WRAPPERS}"
        )
    if trained_raw and not given_raw:  # as in a study of its robustness
        message = "the model was trained on raw observations, and is scored on those that a wrapper changes"
        warnings.warn(message, InputWarning, stacklevel=2)


def _missing_normaliser(model: Any, held: Any, offer: Offer) -> Normalise | None:
    """For a model that was trained behind the VecNormalize `held`, on a stage that has none."""
    seat, opening, last_inputs = offer.seat, offer.opening, getattr(held, "old_obs", None)
    takes_raw = last_inputs is None or is_raw(last_inputs, seat) or not np.any(last_inputs)
    if is_raw(opening, seat):
        if takes_raw:
            return held.normalize_obs
        raise InputError(f"the model was trained behind more than VecNormalize; {SAME_WRAPPERS}")
    if not takes_raw and holds_raw(last_inputs, seat) == holds_raw(opening, seat, offer.is_batched):
        return held.normalize_obs
    same_shape = held.observation_space.shape == model.observation_space.shape
    if same_shape and holds_raw(held.unnormalize_obs(opening), seat, offer.is_batched):
        return None  # the user's own wrapper applies the statistics
    raise InputError(
        f"the model was trained behind VecNormalize, and here wrappers change its observations "
        f"in another way; {SAME_WRAPPERS}"
    )
