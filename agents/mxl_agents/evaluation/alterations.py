"""What a user's wrappers and subclasses alter of our environments."""

import warnings
from typing import Any

import numpy as np
from gymnasium import ActionWrapper, vector, wrappers
from gymnasium.wrappers import OrderEnforcing, PassiveEnvChecker, TimeLimit

from mxl_agents.support.optional import VEC_MONITOR, is_game
from mxl_gym import EnvLike, Frame, InputWarning, World
from mxl_gym.support import wrapper_layers

_PLAYING_METHODS = {"step", "reset", "step_async", "step_wait"}
_LIBRARIES = ("mxl_gym.", "mxl_agents.", "gymnasium.", "pettingzoo.", "stable_baselines3.")
# Their wrappers pass an action on as it is, once, except for those that follow. Clipping is ours too.
_PASSING_ON = ("gymnasium.", "stable_baselines3.common.vec_env.", "stable_baselines3.common.monitor")
_ACTING = (ActionWrapper, vector.VectorActionWrapper, wrappers.MaxAndSkipObservation)
_CLIPPING = (wrappers.ClipAction, wrappers.vector.ClipAction)


def changes_nothing(layer: EnvLike) -> bool:
    """Whether this is one of our own classes, and no subclass, or a wrapper that only checks or logs."""
    kind = type(layer)
    is_known = kind in (OrderEnforcing, PassiveEnvChecker, VEC_MONITOR.loaded()) or vars(kind).get("is_bare")
    is_patched = not vars(layer).get("is_bare", True) or vars(layer).keys() & _PLAYING_METHODS
    return bool(is_known) and not is_patched


def changed_interface(env: EnvLike) -> str | None:
    """The name of the interface's class, if that or the object itself replaces a method that plays."""
    interface = getattr(env, "unwrapped", env)
    if isinstance(interface, World) or changes_nothing(interface):
        return None
    owners = [
        interface,
        *(kind for kind in type(interface).__mro__ if not kind.__module__.startswith(_LIBRARIES)),
    ]
    return (
        type(interface).__name__ if any(vars(owner).keys() & _PLAYING_METHODS for owner in owners) else None
    )


def _passes_actions_on(wrapper: EnvLike) -> bool:
    if isinstance(wrapper, _ACTING) or vars(wrapper).keys() & _PLAYING_METHODS:
        return type(wrapper) in _CLIPPING
    owners = [kind for kind in type(wrapper).__mro__ if vars(kind).keys() & _PLAYING_METHODS]
    return all(kind.__module__.startswith(_PASSING_ON) for kind in owners)


def acting_layer(env: EnvLike) -> str | None:
    """The name of a wrapper or subclass that may change what an action does, if `env` has one."""
    *outer, _ = [env] if isinstance(env, World) else wrapper_layers(env)
    acting = (type(layer).__name__ for layer in outer if not _passes_actions_on(layer))
    return next(acting, None) or changed_interface(env)


def wrappers_of(env: EnvLike) -> list[str]:
    """The names of the wrappers, or of the subclass, that do more than `limited_world` says."""
    layers = () if isinstance(env, World) else wrapper_layers(env)
    return [type(one).__name__ for one in layers if not (changes_nothing(one) or type(one) is TimeLimit)]


class LossWatch:
    """Warns once if the steps of `env` give another loss than the simulator's, which is what gets measured.

    A wrapper that scales rewards is ordinary. A subclass's own reward poses another problem.
    """

    def __init__(self, env: EnvLike) -> None:
        self._interface = env.unwrapped
        self._is_subclass = not changes_nothing(self._interface)
        self._has_warned = False
        self._name = type(self._interface if self._is_subclass else env).__name__

    def _compare(self, rewards: Any, info: Any, true_rewards: Any, true_losses: Any) -> None:
        losses = info.get("loss", true_losses) if isinstance(info, dict) else true_losses
        pairs = [(losses, true_losses), *[(rewards, true_rewards)] * self._is_subclass]
        if not self._has_warned and not all(np.allclose(own, true, rtol=1e-5, atol=0) for own, true in pairs):
            self._has_warned = True
            message = (
                f"{self._name} gives a reward or a loss of its own, but scores and oracles are of the "
                "simulator's loss; for another loss, set utility or register a Task"
            )
            warnings.warn(message, InputWarning, stacklevel=2)

    def check(self, frames: list[Frame], rewards: Any, info: Any) -> None:
        """A step of a Gymnasium interface, or the first connection's part of a step of the game."""
        interface, batch = self._interface, self._interface.batch
        # An episode that has been reset since no longer holds its truth.
        if (
            len(frames) == 1
            and frames[0].playing.all()
            and batch.network.state.frames.all()
            and rewards is not None
        ):
            truth = batch.info(slice(None))
            self._compare(
                rewards,
                info,
                interface.last_rewards()[0] if is_game(interface) else batch.rewards(truth),
                truth["loss"],
            )
