"""A recipe as the arguments of a Stable-Baselines3 model, and as an entry for RL Zoo."""

import copy
import json
from collections.abc import Iterable
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import VectorEnv

from mxl_agents.recipes import FLAT, Recipe
from mxl_agents.suite import flat_recipes, suite_of
from mxl_agents.support.optional import OUR_VEC_ENV, VEC_ENV
from mxl_gym import (
    TASK_IDS,
    TASKS,
    EnvLike,
    InputError,
    SharedVectorEnv,
    World,
    __version__,
    build_world,
    reward_of,
    seat_of,
    world_of,
)
from mxl_gym.support import load_plugins, require_extra, whole_number

_LEAST_BATCH = 16  # environments: between the 1 and the 128 that the two sets of values were tuned on
_LEAST_ROLLOUT_FRAMES = 32
_ZOO_BUFFER = "__import__('mxl_agents').ScaledReplayBuffer"  # RL Zoo evaluates it, and has not imported us
_ZOO_HEADING = """\
# Written by mxl-gym {version}. With RL Zoo:
# python -m rl_zoo3.train --algo {algorithm} --env {env_id} --gym-packages mxl_gym --conf-file THIS_FILE
"""


def _name_of(algorithm: str | type) -> str:
    names = [kind.__name__ for kind in algorithm.__mro__] if isinstance(algorithm, type) else [str(algorithm)]
    for name in names:
        if name.lower() in FLAT:
            return name.lower()
    raise InputError(f"no hyperparameters are tuned for {names[0]!r}; choose from: {', '.join(FLAT)}")


def require_actions(algorithm: str, space: gymnasium.Space[Any]) -> None:
    if algorithm != "ppo" and not isinstance(space, gymnasium.spaces.Box):
        raise InputError(
            f"{algorithm.upper()} cannot choose a schedule or a level, which is discrete; take ppo"
        )


def _recipe_for(algorithm: str | type, world: World, envs: int) -> Recipe:
    recipes = flat_recipes(_name_of(algorithm), world.task)
    recipe = recipes.batch if envs >= _LEAST_BATCH else recipes.lone
    if "n_steps" not in (buffer := recipe.arguments.get("replay_buffer_kwargs", {})):
        return recipe
    # A buffer that sums several rewards needs a discount of its own, which would override the user's gamma.
    return recipe.but(replay_buffer_kwargs={name: buffer[name] for name in buffer if name != "n_steps"})


def _plain_arguments(recipe: Recipe, world: World, envs: int, reward: str) -> dict[str, Any]:
    """For so many environments: rollouts keep their size, and updates their number for each step."""
    arguments: dict[str, Any] = {"gamma": recipe.gamma} | copy.deepcopy(recipe.arguments)
    if "n_steps" in arguments:
        rollout, frames = arguments["n_steps"] * recipe.envs, arguments["n_steps"]
        batches = max(round(rollout / arguments["batch_size"]), 1)
        frames_a_batch = max(round(max(rollout / envs, min(frames, _LEAST_ROLLOUT_FRAMES)) / batches), 1)
        arguments |= {"n_steps": frames_a_batch * batches, "batch_size": frames_a_batch * envs}
    if "train_freq" in arguments:
        updates = envs * arguments["gradient_steps"] / arguments["train_freq"] / recipe.envs  # for each frame
        arguments |= {"train_freq": max(round(1 / updates), 1), "gradient_steps": max(round(updates), 1)}
    if reward == "regret":  # which has that form already, but the weight decay may need it larger
        scale = arguments.pop("replay_buffer_kwargs", {}).get("scale", recipe.reward_scale)
        if scale != recipe.reward_scale:
            arguments["replay_buffer_kwargs"] = {"divisor": recipe.reward_scale, "scale": scale}
    elif buffer := arguments.get("replay_buffer_kwargs"):
        divisors = {"score": 1.0, "power": 1.0, "own": "nominal_power_w"}
        buffer |= {"divisor": divisors.get(reward) or suite_of(world).training.reward_divisor(world)}
        buffer |= {"gamma": recipe.gamma} if "n_steps" in buffer else {}
    return arguments


def _world_behind(env: EnvLike) -> World:
    """Stable-Baselines3's own vector environments hold theirs in each member.

    Training never looks at the wrappers again, so `seat_of` must refuse now what they hold without effect.
    """
    if not VEC_ENV.has_instance(env) or OUR_VEC_ENV.has_instance(env.unwrapped):
        seat_of(env)
        return world_of(env)
    for member in getattr(env.unwrapped, "envs", ()):  # those of a SubprocVecEnv are out of reach
        seat_of(member)
    return world_of(env.get_attr("world", 0)[0] if env.has_attr("world") else env)


def _reward_name(env: EnvLike) -> str:
    if OUR_VEC_ENV.has_instance(env.unwrapped) or isinstance(env.unwrapped, SharedVectorEnv):
        return env.unwrapped.reward_name
    return env.get_attr("reward_name", 0)[0] if VEC_ENV.has_instance(env) else reward_of(env).name


def _action_space(env: EnvLike) -> Any:
    return env.single_action_space if isinstance(env, VectorEnv) else env.action_space


def model_arguments(recipe: Recipe, world: World, env: EnvLike) -> dict[str, Any]:
    """Those of a Stable-Baselines3 class that trains on `env`."""
    require_extra("stable_baselines3", "train")
    from stable_baselines3.common.noise import NormalActionNoise
    from stable_baselines3.common.utils import LinearSchedule

    from mxl_agents.training.replay import ScaledReplayBuffer

    arguments = _plain_arguments(recipe, world, getattr(env, "num_envs", 1), _reward_name(env))
    if "noise" in arguments:
        sigma = np.full(_action_space(env).shape, arguments.pop("noise"))
        arguments["action_noise"] = NormalActionNoise(np.zeros_like(sigma), sigma)
    if "replay_buffer_kwargs" in arguments:
        arguments["replay_buffer_class"] = ScaledReplayBuffer
    return {"learning_rate": LinearSchedule(recipe.learning_rate, 0.0, 1.0)} | arguments


def hyperparameters(algorithm: str | type, env: EnvLike) -> dict[str, Any]:
    """Tuned arguments for a Stable-Baselines3 model with an `MlpPolicy`. It needs the `train` extra.

    Use it as ``PPO("MlpPolicy", env, **hyperparameters("ppo", env))``. The learning rate falls to zero during
    one call of `learn`, so train in one call.

    Args:
        algorithm: "ppo", "sac" or "td3", or its class.
        env: the one that it will train on: from `gym.make` or `gym.make_vec`, or a `VecEnv`. The values
            follow its task, its reward and its number of environments. They were tuned on each task's default
            scenario, but not for the sum rate or for a task of your own, and hardly for the cells task.

    Returns:
        A new dict, without `seed`, `device` or `verbose`.
    """
    world = _world_behind(env)
    if not (VEC_ENV.has_instance(env) or isinstance(env, gymnasium.Env | VectorEnv)):
        raise InputError(
            f"Stable-Baselines3 cannot train on a {type(env).__name__}; "
            "use gym.make, gym.make_vec or mxl_agents.make_vec_env"
        )
    require_actions(_name_of(algorithm), _action_space(env))
    return model_arguments(_recipe_for(algorithm, world, getattr(env, "num_envs", 1)), world, env)


def _zoo_value(value: Any) -> str:
    """RL Zoo takes a dict as Python's text. YAML would read 1e-05 as text too."""
    if isinstance(value, float):
        return np.format_float_positional(value, trim="0")
    return json.dumps(repr(value) if isinstance(value, dict) else value)


def _zoo_entry(algorithm: str | type, world: World, envs: int) -> dict[str, Any]:
    recipe = _recipe_for(algorithm, world, envs)
    entry = {"policy": "MlpPolicy", "n_envs": envs, "n_timesteps": recipe.steps}
    entry |= {"learning_rate": f"lin_{recipe.learning_rate}"} | _plain_arguments(recipe, world, envs, "loss")
    if "noise" in entry:
        entry |= {"noise_type": "normal", "noise_std": entry.pop("noise")}
    return entry | ({"replay_buffer_class": _ZOO_BUFFER} if "replay_buffer_kwargs" in entry else {})


def zoo_hyperparameters(algorithm: str | type, tasks: Iterable[str] | None = None, envs: int = 1) -> str:
    """The `hyperparameters` of an algorithm as a YAML file for RL Zoo's `--conf-file`.

    Args:
        algorithm: "ppo", "sac" or "td3", or its class.
        tasks: their names; by default all that have a Gymnasium id.
        envs: how many environments train together.
    """
    load_plugins()
    names = (
        dict.fromkeys([*TASKS, *TASK_IDS]) if tasks is None else [tasks] if isinstance(tasks, str) else tasks
    )
    count, entries = whole_number("envs", envs, 65_536), {}
    for world in (build_world(task=name) for name in names):
        if world.task not in TASK_IDS:
            raise InputError(f"RL Zoo needs a Gymnasium id; register the {world.task} task with one")
        entries[TASK_IDS[world.task]] = _zoo_entry(algorithm, world, count)
    if not entries:
        raise InputError("tasks must name at least one task")
    lines = [
        _ZOO_HEADING.format(version=__version__, algorithm=_name_of(algorithm), env_id=next(iter(entries)))
    ]
    for env_id, entry in entries.items():
        lines += [f"{env_id}:", *(f"  {name}: {_zoo_value(value)}" for name, value in entry.items()), ""]
    return "\n".join(lines)
