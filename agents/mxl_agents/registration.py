"""`register`: a user's agent under a name, with the parameters to tune."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from mxl_agents.baselines.parameters import BASELINES, Baseline, Parameter
from mxl_agents.catalogue import known_names, require_keyword
from mxl_agents.suite import UNTRAINED
from mxl_gym import InputError
from mxl_gym.support import is_maker, new_name


def _tried_values(name: str, values: Any) -> Parameter:
    listed = values if isinstance(values, Iterable) and not isinstance(values, str) else ()
    plain = [one.item() if isinstance(one, np.generic) else one for one in listed]
    numbers = [one for one in plain if isinstance(one, int | float) and math.isfinite(one)]
    words = [one for one in plain if isinstance(one, str)]
    if not plain or len(numbers) + len(words) < len(plain):
        raise InputError(f"the parameter {name!r} needs a list of finite numbers or words, as in [0, 0.1]")
    return Parameter(-math.inf, math.inf, (*sorted(set(numbers)), *dict.fromkeys(words)))


def register(
    name: str,
    agent: Callable[..., Any],
    parameters: Mapping[str, Iterable[Any]] | None = None,
    replace: bool = False,
) -> None:
    """Give your agent a name that `make`, `compare`, `vary` and `tune` know, and have it tuned.

    Args:
        name: letters, digits and hyphens.
        agent: a class or function that makes it from a seat, as for `compare`, and from its parameters.
        parameters: for each keyword to tune, the numbers or words to try. Untuned, it has the keyword's
            default, or else the middle value.
        replace: replace an agent of yours with this name, as when a notebook's cell runs again.
    """
    replaceable = [known for known, baseline in BASELINES.items() if replace and baseline.is_users]
    name = new_name(name, {*known_names(), UNTRAINED} - {*replaceable}, "agent")
    try:
        if not is_maker(agent) or not isinstance(parameters, Mapping | None):
            raise InputError("register takes a class or function that makes it, and a dict of parameters")
        for key in parameters or {}:
            require_keyword(agent, key)
        tried = {key: _tried_values(key, values) for key, values in (parameters or {}).items()}
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    BASELINES[name] = Baseline(agent, tried, is_users=True)
