"""The hint for a model that was trained with settings that fail in these tasks."""

import sys
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from mxl_agents.catalogue import limited_world
from mxl_agents.result import Result
from mxl_agents.suite import suite_of
from mxl_agents.support.optional import SB3_ALGORITHM
from mxl_gym import EnvLike, World, world_of

_FAR_SIGHTED_GAMMA = 0.5
_MOST_LOG_STD = -1.0


@dataclass
class _Hinting:
    is_printed: bool = False
    uniform_scores: dict[Hashable, float] = field(default_factory=dict)  # by the episodes that were played


_hinting: ContextVar[_Hinting | None] = ContextVar("hinting", default=None)


@contextmanager
def one_hint() -> Iterator[None]:
    """Within it, however many models and values are played, only the first hint is printed."""
    token = _hinting.set(_hinting.get() or _Hinting())
    try:
        yield
    finally:
        _hinting.reset(token)


def _failing_settings(model: Any, task: str) -> list[str]:
    found, suite = [], suite_of(task)
    if suite.looks_ahead is not None and (model.gamma >= _FAR_SIGHTED_GAMMA) != suite.looks_ahead:
        effect = "decides the later backlog" if suite.looks_ahead else "hardly affects later frames"
        found.append(f"gamma={model.gamma:g}, though an action {effect}")
    if getattr(model.policy, "log_std_init", _MOST_LOG_STD) > _MOST_LOG_STD:
        found.append(f"log_std_init={model.policy.log_std_init:g}, whose noise drowns the action")
    if hasattr(model, "replay_buffer_class") and not model.policy.optimizer_kwargs.get("weight_decay"):
        found.append("no weight decay, so its critic fits noise")
    return found


def hint_at_settings(agent: Any, env: EnvLike, result: Result, of_uniform: Callable[[World], Result]) -> None:
    """Print it if this is such a model, and it loses to uniform power, which is played only then."""
    hinting = _hinting.get() or _Hinting()
    if hinting.is_printed or not (SB3_ALGORITHM.has_instance(agent) and agent.num_timesteps):
        return
    if not (failing := _failing_settings(agent, result.task)):
        return
    world = limited_world(env)
    episodes = world_of(env), world.episode_frames, *result.seeds.tolist()
    if episodes not in hinting.uniform_scores:
        hinting.uniform_scores[episodes] = of_uniform(world).score.mean()
    if not result.sign * (result.score.mean() - hinting.uniform_scores[episodes]) > 0:
        return
    kind = type(agent).__name__
    kind = kind if kind in ("PPO", "SAC", "TD3") else "PPO"
    hint = (
        f"hint: this model loses to constant uniform power. It was trained with {'; and '.join(failing)}. "
        f'Try {kind}("MlpPolicy", env, **mxl_agents.hyperparameters("{kind.lower()}", env)).'
    )
    print(hint, file=sys.stderr)
    hinting.is_printed = True
