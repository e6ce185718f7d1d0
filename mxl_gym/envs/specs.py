"""An environment's `spec`, in the form that Minari and other tools can store as JSON."""

import dataclasses
import os
from collections.abc import Mapping
from contextlib import suppress
from enum import Enum
from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec

from mxl_gym.errors import InputError
from mxl_gym.radio.drop import Drop, drop_document
from mxl_gym.scenario import Scenario
from mxl_gym.scenario_files import FORMAT_VERSION, stored_values
from mxl_gym.support.stored import VERSION_KEY
from mxl_gym.traces.settings import SELECTIONS, as_selection
from mxl_gym.units import RadioUnits


def _plain(name: str, value: Any) -> Any:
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
        return {key: _plain(key, item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_plain(name, item) for item in value)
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
        kwargs = {name: _plain(name, value) for name, value in spec.kwargs.items()} if spec else {}
        self._spec = spec and dataclasses.replace(spec, kwargs=kwargs)
