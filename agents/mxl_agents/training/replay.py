"""A replay buffer that keeps rewards at a size that a critic can fit."""

from typing import Any

import numpy as np
from stable_baselines3.common.buffers import NStepReplayBuffer, ReplayBuffer
from stable_baselines3.common.type_aliases import ReplayBufferSamples
from stable_baselines3.common.vec_env import VecNormalize

from mxl_gym import InputError
from mxl_gym.support import Array


class ScaledReplayBuffer(NStepReplayBuffer):
    r"""A replay buffer for SAC and TD3 that scales rewards, so that large ones do not dominate the critic.

    Those come from drops that need much power, and from rare bad actions. It stores each reward r as

    .. math::

        \text{scale} \cdot \text{knee} \cdot
        \operatorname{asinh} \frac{r / \text{divisor} - \text{centre}}{\text{knee}}

    Args:
        *args: those of Stable-Baselines3's `ReplayBuffer`.
        divisor: a number, or the key of one in a step's `info`.
        centre: a typical value of reward / divisor.
        knee: further from the centre than this, a reward counts logarithmically.
        scale: the slope at the centre.
        n_steps: how many rewards a critic's target sums. Then give the model's `gamma` too.
        **kwargs: the others of `NStepReplayBuffer`.
    """

    def __init__(
        self,
        *args: Any,
        divisor: str | float = 1.0,
        centre: float = 0.0,
        knee: float = 1.0,
        scale: float = 1.0,
        n_steps: int = 1,
        **kwargs: Any,
    ) -> None:
        super().__init__(*args, n_steps=n_steps, **kwargs)
        self.divisor, self.centre, self.knee, self.scale = divisor, centre, knee, scale

    def add(
        self,
        obs: Array,
        next_obs: Array,
        action: Array,
        reward: Array,
        done: Array,
        infos: list[dict[str, Any]],
    ) -> None:
        """Keep a step's `obs`, `next_obs`, `action`, scaled `reward` and `done`, with its `infos`."""
        try:
            divisors = (
                [info[self.divisor] for info in infos] if isinstance(self.divisor, str) else self.divisor
            )
        except KeyError:
            raise InputError(
                f"rewards are divided by info[{self.divisor!r}], which a wrapper removed"
            ) from None
        excess = reward / np.asarray(divisors) - self.centre
        super().add(
            obs, next_obs, action, self.scale * self.knee * np.arcsinh(excess / self.knee), done, infos
        )

    def _get_samples(self, batch_inds: Array, env: VecNormalize | None = None) -> ReplayBufferSamples:
        sample = NStepReplayBuffer._get_samples if self.n_steps > 1 else ReplayBuffer._get_samples  # quicker
        return sample(self, batch_inds, env)
