"""Whether observations are raw, and whether a normaliser's statistics are those of a model's training."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from mxl_agents.support.optional import VEC_NORMALIZE
from mxl_gym import InputError, InputWarning, Seat, Team
from mxl_gym.control import total_power_w
from mxl_gym.support import Array

SAME_WRAPPERS = "pass the environment with the wrappers that it was trained behind"
_OWN_STATISTICS = "load those that were saved with the model"
_MOST_DRIFT = 0.1  # of a standard deviation, between two states of the same statistics
_MOST_POWER_ERROR = 2e-3
_OPENING_CLOCK = 0.85  # an observation's first entry is 1 at first, and then at most 0.71


def doubt(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=2)


def is_raw(observations: Any, seat: Seat | Team) -> bool:
    """Whether these are observations as the simulator gives them."""
    return isinstance(observations, np.ndarray) and seat.gave(observations)


def _parts(observations: Any, size: int, is_batched: bool = True) -> Iterator[Array]:
    """Where an observation of this size lies once it is stacked, extended, or put in a dict or a tuple."""
    if isinstance(observations, Mapping | tuple):
        for member in observations.values() if isinstance(observations, Mapping) else observations:
            yield from _parts(member, size, is_batched)
    elif isinstance(observations, np.ndarray) and observations.ndim > is_batched:
        rows = observations.reshape(len(observations) if is_batched else 1, -1)
        if rows.shape[1] >= size:
            yield from (rows[:, -size:], rows[:, :size])


def holds_raw(observations: Any, seat: Seat | Team, is_batched: bool = True) -> bool:
    """Whether some part of these observations is as the simulator gave it."""
    return any(map(seat.gave, _parts(observations, seat.observation_size, is_batched)))


def normalises(wrapper: Any) -> bool:
    """Whether it scales observations by running statistics, as those of both ecosystems do."""
    return vars(wrapper).get("obs_rms") is not None and vars(wrapper).get("norm_obs", True)


def _moments(normaliser: Any) -> list[Any]:
    moments = normaliser.obs_rms
    return list(moments.values()) if isinstance(moments, Mapping) else [moments]


def is_idle(normaliser: Any) -> bool:
    """Whether it has seen nothing, and so changes nothing."""
    return all(own.count < 1 for own in _moments(normaliser))


def _training_normaliser(model: Any) -> Any:
    return model.get_vec_normalize_env() if hasattr(model, "get_vec_normalize_env") else None


def held_by(model: Any) -> Any:
    """The VecNormalize that the model holds, if that scales observations."""
    held = _training_normaliser(model)
    return held if held is not None and held.norm_obs else None


def was_behind_vecnormalize(model: Any) -> bool:
    """A model keeps an observation from before it, through saving and loading."""
    return getattr(model, "_last_original_obs", None) is not None


def doubt_lost_statistics(model: Any) -> None:
    """For a model that is about to get observations that are not normalised."""
    if was_behind_vecnormalize(model) and _training_normaliser(model) is None:
        doubt(
            "the model was trained behind VecNormalize, and plays without its statistics; unless that had "
            f"norm_obs=False, {SAME_WRAPPERS}"
        )


def _excludes(normaliser: Any, inputs: Any) -> bool:
    """No member of a sample of n lies more than the root of n deviations from its mean (Samuelson)."""
    by_key = normaliser.obs_rms if isinstance(normaliser.obs_rms, Mapping) else {None: normaliser.obs_rms}
    for key, own in by_key.items():
        values: Any = inputs.get(key) if isinstance(inputs, Mapping) else inputs
        if (
            np.shape(values)[1:] == own.mean.shape
            and ((values - own.mean) ** 2 > 2 * own.count * own.var + 1e-6).any()
        ):
            return True
    return False


def _origins(holder: Any) -> set[str]:
    spaces = (getattr(holder, name, None) for name in ("action_space", "observation_space"))
    return {vars(space)["mxl_gym_origin"] for space in spaces if hasattr(space, "mxl_gym_origin")}


def was_loaded(normaliser: Any) -> bool:
    """A new VecNormalize shares its action space with what it wraps, and a loaded one brings its own."""
    return normaliser.venv is None or normaliser.action_space is not normaliser.venv.action_space


def _is_of_another_run(model: Any, normaliser: Any) -> bool:
    """For a model whose last observation, the better witness, was discarded by `load(path, env)`."""
    if getattr(model, "_last_obs", None) is not None or not getattr(model, "num_timesteps", 0):
        return False
    ours, theirs = _origins(model), _origins(normaliser)
    return was_loaded(normaliser) and bool(ours and theirs) and ours.isdisjoint(theirs)


def doubt_their_history(model: Any, normaliser: Any) -> bool:
    """Warns, and returns True, if the statistics cannot have been gathered while the model trained."""
    steps, seen = getattr(model, "num_timesteps", 0), min(own.count for own in _moments(normaliser))
    is_theirs = VEC_NORMALIZE.has_instance(normaliser)
    if seen < steps / getattr(model, "n_envs", 1) / 2:
        cause = f"have seen far fewer than the {steps:,} steps of its training"
    elif steps and is_theirs and not was_behind_vecnormalize(model):
        cause = "belong to a VecNormalize, and the model was trained without one"
    elif is_theirs and _excludes(normaliser, getattr(model, "_last_original_obs", None)):
        cause = "are not those that the model last trained with"
    elif is_theirs and _is_of_another_run(model, normaliser):
        cause = "were saved from another run than the one in which the model was made"
    else:
        return False
    doubt(f"the statistics that normalise the model's observations {cause}; {_OWN_STATISTICS}")
    return True


def doubt_a_substitute(held: Any, given: Any) -> None:
    """Warns if the environment's VecNormalize would scale otherwise than the model's own."""
    for ours, theirs in zip(_moments(held), _moments(given), strict=False):
        spread, other = np.sqrt(ours.var + held.epsilon), np.sqrt(theirs.var + given.epsilon)
        if (
            spread.shape != other.shape
            or np.mean((np.abs(ours.mean - theirs.mean) + np.abs(spread - other)) / spread) > _MOST_DRIFT
        ):
            return doubt(
                "the environment's VecNormalize has other statistics than the model's own; pass the "
                "environment without it, and the model gets its own"
            )


def _is_consistent(observations: Array, seat: Seat | Team) -> bool:
    """An observation gives the power twice: by itself, and as the covariance's trace."""
    with suppress(InputError):
        decoded: Any = seat.decode(observations)
        feedback = decoded.connections[0] if isinstance(seat, Team) else decoded
        return np.allclose(total_power_w(feedback.covariance), feedback.power_w, _MOST_POWER_ERROR, 1e-12)
    return False


def _restores_nonsense(normaliser: Any, last_seen: Any, seat: Seat | Team) -> bool:
    size, undone, verdicts = seat.observation_size, normaliser.unnormalize_obs(last_seen), []
    for seen, restored in zip(_parts(last_seen, size), _parts(undone, size), strict=True):
        unclipped = (np.abs(seen) < normaliser.clip_obs).all(axis=1)
        verdicts.append(unclipped.any() and not _is_consistent(restored[unclipped], seat))
    return bool(verdicts) and all(verdicts)


def _misses_known_inputs(model: Any, normaliser: Any, last_seen: Any) -> bool:
    """An off-policy model keeps its last inputs. Any other keeps its first, and all openings are alike."""
    inputs = getattr(model, "_last_original_obs", None)
    if not isinstance(inputs, np.ndarray) or inputs.shape != np.shape(last_seen) or inputs.ndim != 2:
        return False
    is_known = hasattr(model, "replay_buffer") | (
        normaliser.unnormalize_obs(last_seen)[:, 0] > _OPENING_CLOCK
    )
    errors = np.abs(normaliser.normalize_obs(inputs) - last_seen)[is_known]
    # A few entries of an opening depend on the drop, so the largest errors say nothing.
    return bool(errors.size and np.quantile(errors, 0.85) > _MOST_DRIFT)


def doubt_their_origin(model: Any, normaliser: Any, seat: Seat | Team) -> None:
    """Warns unless undoing the statistics turns the model's last observations back into the simulator's."""
    last_seen = getattr(model, "_last_obs", None)
    if last_seen is None or not VEC_NORMALIZE.has_instance(normaliser):
        return
    if not holds_raw(getattr(normaliser, "old_obs", None), seat):
        return
    if isinstance(last_seen, np.ndarray) and normaliser.observation_space.shape:
        last_seen = last_seen[..., -normaliser.observation_space.shape[-1] :]  # the newest of a stack
    elif not (isinstance(last_seen, Mapping) and isinstance(normaliser.obs_rms, Mapping)):
        return
    is_foreign = _misses_known_inputs(model, normaliser, last_seen)
    if is_foreign or _restores_nonsense(normaliser, last_seen, seat):
        doubt(
            f"the VecNormalize statistics are not those that the model last trained with; {_OWN_STATISTICS}"
        )
