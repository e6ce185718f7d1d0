"""An environment's settings: they are fixed when it is made, and its `spec` stores them as JSON can."""

import dataclasses
import os
import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from enum import Enum
from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec

from mxl_gym.errors import InputError, InputWarning
from mxl_gym.radio.drop import Drop, drop_document
from mxl_gym.scenario import Scenario
from mxl_gym.scenario_files import FORMAT_VERSION, stored_values
from mxl_gym.support.stored import VERSION_KEY
from mxl_gym.traces.settings import SELECTIONS, TraceSettings, as_selection
from mxl_gym.units import STORED_AS, RadioUnits
from mxl_gym.world import World

_SETTINGS = frozenset([*Scenario.model_fields, *TraceSettings.model_fields, *STORED_AS])
_FIXED = _SETTINGS | {"scenario", "trace", "others", "settings", "reward", "render_mode", "max_episode_steps"}
_FIXED -= {"batch"}  # the interfaces' own attribute
RESERVED_NAMES = _FIXED | {"task", "drop", "preset", "seed", "threads", "num_envs", "shared"}
_OTHER_TOOLS_OPTIONS = ("options", "minari_autoseed")  # PettingZoo's API test and Minari pass these on
_LIBRARY_WRAPPERS = ("gymnasium.wrappers.", "stable_baselines3.common.")  # their modules
_REMEDY = "settings are fixed when an environment is made, so make another with it"
_ASSIGNED = "setting {} has no effect; " + _REMEDY


def check_options(options: Any, known: Sequence[str], must_accept: bool = False) -> None:
    """Those of `reset`. Where an interface `must_accept` unknown ones, they get a warning."""
    if not isinstance(options, Mapping | None):
        raise InputError(f"options must be a dict, not {type(options).__name__}")
    for name in options or ():
        if name not in (*known, *_OTHER_TOOLS_OPTIONS):
            hint = _REMEDY if name in _FIXED else f"it knows only {' and '.join(known)}"
            if not must_accept:
                raise InputError(f"reset cannot follow the option {name!r}; {hint}")
            warnings.warn(f"reset ignores the option {name!r}; {hint}", InputWarning, stacklevel=4)


def refuse_long_limit(limit: object, episode_frames: int) -> None:
    if isinstance(limit, int) and limit > episode_frames:
        raise InputError(
            f"max_episode_steps = {limit} can only shorten an episode, which ends after {episode_frames} "
            "frames; set episode_frames for longer ones"
        )


def refuse_assignments(layers: Iterable[Any]) -> None:
    """`env.speed_kmh = 30` and `DummyVecEnv.set_attr` land on the outermost wrapper, where nothing sees them.

    A user's own wrapper may name its attributes as it likes.
    """
    for layer in layers:
        assigned = vars(layer).keys() & _SETTINGS
        if assigned and type(layer).__module__.startswith(_LIBRARY_WRAPPERS):
            raise InputError(_ASSIGNED.format(min(assigned)))


class FixedSettings:
    """A base for the interfaces. It refuses an attribute that looks as if it changed a setting."""

    _is_made = False
    _task_settings: Collection[str] = ()

    def _fix_settings(self, world: World) -> None:
        self._task_settings, self._is_made = dict(world.task_object.settings), True

    def _refuse_if_fixed(self, name: str) -> None:
        is_fixed = name in _FIXED or name in self._task_settings
        if is_fixed and self._is_made and type(self).__module__.startswith("mxl_gym."):
            raise InputError(_ASSIGNED.format(name))

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _FIXED or name in self._task_settings:
            self._refuse_if_fixed(name)
        super().__setattr__(name, value)


def _as_json(name: str, value: Any) -> Any:
    """The same argument in JSON's types. Channels and Python objects have no such form, and stay."""
    if isinstance(value, Scenario):
        with suppress(InputError):
            return {VERSION_KEY: FORMAT_VERSION, **stored_values(value)}
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if name == "trace":
        return value
    if name == "arrival_times_s" and value is not None:  # which may be dates
        return list(RadioUnits(arrival_times_s=value).arrival_times_s or ())
    if isinstance(value, Drop):
        return drop_document(value)
    if isinstance(value, slice | range) and name in SELECTIONS:
        return as_selection(value)
    if isinstance(value, range):
        return list(value)
    if isinstance(value, Mapping):
        return {key: _as_json(key, item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_as_json(name, item) for item in value)
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return value.value if isinstance(value, Enum) else value


class StorableSpec:
    """A base for the interfaces that `gymnasium.make` and `make_vec` give a `spec`."""

    _spec: EnvSpec | None = None

    @property
    def spec(self) -> Any:
        """How the environment was made, with a `Scenario` or a `Drop` as a dict, and paths as text."""
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        kwargs = {name: _as_json(name, value) for name, value in spec.kwargs.items()} if spec else {}
        self._spec = spec and dataclasses.replace(spec, kwargs=kwargs)
