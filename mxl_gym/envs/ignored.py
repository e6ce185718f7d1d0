"""Warnings for what a user may set on an environment, and the environment cannot follow."""

import inspect
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from types import FrameType
from typing import Any

import gymnasium

from mxl_gym.errors import InputError, InputWarning
from mxl_gym.network.world import World
from mxl_gym.scenario import Scenario
from mxl_gym.traces.settings import TraceSettings
from mxl_gym.units import STORED_AS

_SETTINGS = frozenset([*Scenario.model_fields, *TraceSettings.model_fields, *STORED_AS])
_FIXED = _SETTINGS | {"scenario", "trace", "others", "settings", "render_mode", "max_episode_steps"}
_FIXED -= {"batch"}  # the interfaces' own attribute
RESERVED_NAMES = _FIXED | {"task", "drop", "preset", "reward", "seed", "threads", "num_envs", "shared"}
_PETTINGZOOS_TEST_OPTION = "options"  # which its API test passes
_LIBRARY_WRAPPERS = ("gymnasium.wrappers.", "stable_baselines3.common.monitor")  # their modules
_REMEDY = "settings are fixed when an environment is made, so make another with it"
_ASSIGNED = "setting {} has no effect; " + _REMEDY


def _idle_settings(world: World) -> dict[str, str]:
    """Those that can change nothing in this world, with the reason."""
    settings, changed = world.settings, world.settings.changed()
    has_no_background = world.task_object.team or not isinstance(world.others, dict | None)
    layout, fading = changed.get("layout", "uplink"), changed.get("fading", "jakes")
    is_admitting = getattr(settings, "admission", True) and not changed.keys() & {"positions_m", "layout"}
    of_taps = ["profile", "delay_spread_s", "tap_delays_s"]
    of_path_loss = [
        "path_loss",
        "mast_height_m",
        "handset_height_m",
        "noise_density_dbm_hz",
        "noise_figure_db",
    ]
    reasons = [
        (["tolerance_factor"], "tolerance" in changed, "beside tolerance"),
        (["gradient_noise_tails"], "gradient_noise" not in changed, "without gradient_noise"),
        (["mean_on_frames"], "mean_off_frames" not in changed, "without mean_off_frames"),
        (["target_hold_frames"], "target_swing" not in changed, "without target_swing"),
        (["headroom_db"], not is_admitting, "without admission"),
        (of_taps, fading != "jakes", f"with fading='{fading}'"),
        (["speed_kmh", "random_speeds"], fading == "independent", "with fading='independent'"),
        ([*of_taps, "fading"], "channel_model" in changed, "beside channel_model"),
        (["area_side_m", "pair_distance_m"], layout != "pairs", "without layout='pairs'"),
        (["cells", "cell_radius_m"], layout in ("pairs", "symmetric"), f"with layout='{layout}'"),
        (of_path_loss, layout == "symmetric", "with layout='symmetric', where antenna_gain_db is the SNR"),
        (
            ["background", "background_eta", "background_exponent"],
            has_no_background,
            "where nobody else runs MXL",
        ),
    ]
    return {name: reason for names, holds, reason in reasons if holds for name in names if name in changed}


def warn_of_idle_settings(world: World, given: Collection[str]) -> None:
    """Only of those `given` as keywords: a preset or a file may well hold some that are overridden."""
    for name, reason in _idle_settings(world).items():
        if name in given:
            warnings.warn(f"{name} has no effect {reason}", InputWarning, stacklevel=3)


def warn_of_unused_options(options: Any, known: Sequence[str]) -> None:
    """Those of `reset`. PettingZoo's contract lets none be refused."""
    if not isinstance(options, Mapping | None):
        raise InputError(f"options must be a dict, not {type(options).__name__}")
    for name in options or ():
        if name not in (*known, _PETTINGZOOS_TEST_OPTION):
            hint = _REMEDY if name in _FIXED else f"it knows only {' and '.join(known)}"
            warnings.warn(f"reset ignores the option {name!r}; {hint}", InputWarning, stacklevel=4)


def warn_of_long_limit(limit: object, episode_frames: int) -> None:
    if isinstance(limit, int) and limit > episode_frames:
        message = (
            f"max_episode_steps = {limit} can only shorten an episode, which ends after {episode_frames} "
            "frames; set episode_frames for longer ones"
        )
        warnings.warn(message, InputWarning, stacklevel=1)  # from one place, so that Python shows it once


def warn_of_assignments(layers: Iterable[Any]) -> None:
    """`env.speed_kmh = 30` and `DummyVecEnv.set_attr` land on the outermost wrapper, so are found only later.

    A user's own wrapper may name its attributes as it likes.
    """
    for layer in layers:
        if type(layer).__module__.startswith(_LIBRARY_WRAPPERS):
            for name in vars(layer).keys() & _SETTINGS:
                warnings.warn(_ASSIGNED.format(name), InputWarning, stacklevel=1)


def _calls() -> Iterator[FrameType]:
    call = inspect.currentframe()
    while call and (call := call.f_back):
        yield call


def wrappers_resetting() -> list[Any]:
    """Those whose `reset` is under way. An environment has no other way to see what wraps it."""
    return [call.f_locals.get("self") for call in _calls() if call.f_code.co_name == "reset"]


def limit_given_to_make() -> object:
    """The `max_episode_steps` of a `gymnasium.make` under way, which does not tell the environment."""
    call = next((call for call in _calls() if call.f_code is gymnasium.make.__code__), None)
    return call.f_locals.get("max_episode_steps") if call else None


class FixedSettings:
    """A base for the interfaces. It warns of an attribute that looks as if it changed a setting."""

    _is_made = False
    _task_settings: Collection[str] = ()

    def _fix_settings(self, world: World) -> None:
        self._task_settings, self._is_made = dict(world.task_object.settings), True

    def _warn_if_fixed(self, name: str) -> None:
        is_fixed = name in _FIXED or name in self._task_settings
        if is_fixed and self._is_made and type(self).__module__.startswith("mxl_gym."):
            warnings.warn(_ASSIGNED.format(name), InputWarning, stacklevel=3)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _FIXED or name in self._task_settings:
            self._warn_if_fixed(name)
        super().__setattr__(name, value)
