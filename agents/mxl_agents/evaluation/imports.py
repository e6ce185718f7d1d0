"""What a user names in text: "my_module:MyAgent" and "sb3:model.zip"."""

import importlib
import json
import os
import pickle
import re
import sys
import zipfile
import zlib
from functools import reduce
from importlib.metadata import entry_points
from typing import Any

from mxl_gym import InputError, World, seat_of
from mxl_gym.support import json_object, parsing, reading, require_extra, suggest, user_path

MEASURES_GROUP = "mxl_gym.measures"
SB3_PREFIX = "sb3:"
_STATISTICS_OPTION = ",normalize="
_IMPORTABLE = re.compile(r"([^\W\d][\w.]*):([^\W\d][\w.]*)")


def is_importable(text: str) -> bool:
    return bool(_IMPORTABLE.fullmatch(text)) and not os.path.exists(text)


def imported(text: str) -> Any:
    """What "module:name" names. The current folder is searched last."""
    module_name, _, name = text.partition(":")
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        module = importlib.import_module(module_name)
    except ModuleNotFoundError as error:
        if not f"{module_name}.".startswith(f"{error.name}."):  # the user's module lacks something
            raise
        raise InputError(f"{text}: no module {module_name!r} is installed or in the current folder") from None
    try:
        return reduce(getattr, name.split("."), module)
    except AttributeError:
        public = [known for known in vars(module) if not known.startswith("_")]
        raise InputError(f"{text}: {module_name} has no {name!r}; {suggest(name, public)}") from None


def named_measure(text: str) -> tuple[str, Any]:
    """The name and the function of "module:function", or of an entry point in `MEASURES_GROUP`."""
    if is_importable(text):
        return text.partition(":")[2], imported(text)
    installed = entry_points(group=MEASURES_GROUP)
    if text not in installed.names:
        hint = f", or {suggest(text, sorted(installed.names))}" * bool(installed)
        raise InputError(f"no measure is named {text!r}; give my_module:my_function{hint}")
    return text, installed[text].load()


def _algorithm_name(path: str) -> str:
    """Which class loads this model, from the plain part of its description."""
    with (
        reading(path),
        parsing(zipfile.BadZipFile, zlib.error, OSError, EOFError),
        zipfile.ZipFile(path) as archive,
    ):
        if "data" not in archive.namelist():
            raise InputError("not a model that Stable-Baselines3 saved")
        description = json_object(archive.read("data"))
        policies = json.dumps(description.get("policy_class"))
        if '"sb3_contrib' in policies or "cg_max_steps" in description:
            raise InputError("a model of sb3-contrib; load it in Python, and give it to mxl_agents.compare")
    if "n_steps" in description and "gae_lambda" in description:
        return "PPO" if "clip_range" in description else "A2C"
    if "exploration_fraction" in description:
        return "DQN"
    return "SAC" if "target_entropy" in description else "TD3"  # which loads DDPG's too


def sb3_model(text: str, world: World) -> Any:
    """The model of "sb3:model.zip", or "sb3:model.zip,normalize=statistics.pkl". Both files are pickles."""
    require_extra("stable_baselines3", "train")
    import stable_baselines3
    from stable_baselines3.common.vec_env import VecNormalize

    from mxl_agents.sb3 import PowerControlVecEnv

    path, _, statistics = text.removeprefix(SB3_PREFIX).partition(_STATISTICS_OPTION)
    path = str(user_path(path))
    path += ".zip" * (not os.path.exists(path) and os.path.exists(f"{path}.zip"))
    algorithm = getattr(stable_baselines3, _algorithm_name(path))
    try:
        model = algorithm.load(path, device="cpu")
    except ModuleNotFoundError as error:  # a model of RL Zoo holds that package's schedule
        raise InputError(f"{path} was saved with the module {error.name!r}, which is not installed") from None
    if not statistics:
        return model
    is_shared = world.task_object.team and model.action_space.shape == (seat_of(world).action_size,)
    try:
        bare = PowerControlVecEnv(1, task=world.task, shared=is_shared, scenario=world)
        envs = VecNormalize.load(str(user_path(statistics)), bare)
        return algorithm.load(path, envs, device="cpu")
    except (OSError, ValueError, AssertionError, EOFError, pickle.UnpicklingError, AttributeError) as error:
        raise InputError(
            f"{statistics}: not the VecNormalize of this model and environment ({error})"
        ) from None
