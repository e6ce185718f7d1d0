"""Classes of the optional packages, without importing them: until one is imported, nothing is of its kind."""

import sys
from typing import NamedTuple


class OptionalClass(NamedTuple):
    module: str
    name: str

    def loaded(self) -> type | None:
        """The class, if its module has been imported."""
        return getattr(sys.modules.get(self.module), self.name, None)

    def has_instance(self, value: object) -> bool:
        return (kind := self.loaded()) is not None and isinstance(value, kind)


PARALLEL_ENV = OptionalClass("pettingzoo", "ParallelEnv")
SB3_ALGORITHM = OptionalClass("stable_baselines3.common.base_class", "BaseAlgorithm")
SB3_POLICY = OptionalClass("stable_baselines3.common.policies", "BasePolicy")
TORCH_MODULE = OptionalClass("torch.nn", "Module")
VEC_ENV = OptionalClass("stable_baselines3.common.vec_env", "VecEnv")
VEC_MONITOR = OptionalClass("stable_baselines3.common.vec_env", "VecMonitor")
VEC_NORMALIZE = OptionalClass("stable_baselines3.common.vec_env", "VecNormalize")
OUR_VEC_ENV = OptionalClass("mxl_agents.sb3", "PowerControlVecEnv")
# On the action space of that class, and so of any model that trains on it: it plays no test episodes.
OWN_SEEDS_MARK = "mxl_gym_has_own_seeds"


def is_game(env: object) -> bool:
    """Whether `env` is the multi-agent game, wrapped or not."""
    return PARALLEL_ENV.has_instance(getattr(env, "unwrapped", env))
