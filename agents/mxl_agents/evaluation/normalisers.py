"""Whether observations are raw, and whether a normaliser's statistics can be those of an agent's training."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mxl_gym import InputError, Seat, Team
from mxl_gym.support import Array

_MOST_DRIFT = 0.1  # of a standard deviation, between two states of the same statistics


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


def require_gathered(normaliser: Any, least_count: float) -> None:
    """Refuse statistics that have seen fewer observations than this, unless they were set by hand."""
    for own in _moments(normaliser):
        if own.count < least_count and (own.count >= 1 or not own.mean.any()):
            raise InputError(
                f"the statistics of {type(normaliser).__name__} have seen {own.count:,.0f} observations, too "
                "few to be those of the agent's training; load those that were saved with it"
            )


def _agree(own: Any, given: Any) -> bool:
    for ours, theirs in zip(_moments(own), _moments(given), strict=False):
        if ours.mean.shape != theirs.mean.shape:
            return False
        spread, other = np.sqrt(ours.var + own.epsilon), np.sqrt(theirs.var + given.epsilon)
        if np.mean((np.abs(ours.mean - theirs.mean) + np.abs(spread - other)) / spread) > _MOST_DRIFT:
            return False
    return True


def require_among(owns: list[Any], given: Any) -> None:
    """Refuse a normaliser that would scale otherwise than each of the model's own."""
    if not any(_agree(own, given) for own in owns):
        raise InputError(
            f"the environment's {type(given).__name__} has other statistics than the model's own; "
            "pass the environment that it was trained in, or for VecNormalize a bare one"
        )
