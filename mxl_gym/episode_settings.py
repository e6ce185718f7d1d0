"""`episode_settings`: the settings that each episode draws for itself, and their distributions."""

import hashlib
import math
from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any, Self, TypeGuard

from pydantic import Field

from mxl_gym.errors import InputError
from mxl_gym.support.validation import Validated, canonical_name, plain_value, setting_names

# What can be drawn, by the part of an episode that it changes.
OF_GAINS = frozenset(
    {
        "cell_radius_m",
        "area_side_m",
        "pair_distance_m",
        "path_loss",
        "line_of_sight",
        "shadowing_db",
        "carrier_hz",
        "mast_height_m",
        "handset_height_m",
        "antenna_gain_db",
        "direct_gain_db",
        "noise_density_dbm_hz",
        "noise_figure_db",
    }
)
OF_ADMISSION = frozenset({"admission", "headroom_db"})
OF_NEEDED_POWERS = frozenset({"target_nats", "jammer_to_noise_db"})
OF_TAPS = frozenset({"profile", "delay_spread_s", "correlation"})
OF_HANDOVERS = frozenset({"handover_margin_db", "handover_time_s"})
_OF_THE_REST = {
    *("speed_kmh", "random_speeds", "band_subcarriers", "calibration", "tolerance", "tolerance_factor"),
    *("gradient_noise", "gradient_noise_tails", "estimation_error"),
    *("feedback_delay_frames", "update_probability"),
    *("background", "background_eta", "background_exponent"),
    *("mean_off_frames", "mean_on_frames", "target_swing", "target_hold_frames"),
    *("load", "traffic", "burst_frames", "burst_share", "load_mbps"),
}
DRAWABLE = tuple(sorted(OF_GAINS | OF_ADMISSION | OF_NEEDED_POWERS | OF_TAPS | OF_HANDOVERS | _OF_THE_REST))
_WHOLE = ("feedback_delay_frames", "band_subcarriers")
_GRID_STEPS = 16
_FORMS = 'a list of choices, or a range as {"low": 0, "high": 60}'


class _Range(Validated):
    low: float = Field(description="the least value of a range")
    high: float = Field(description="the greatest value of a range")
    log: bool = Field(default=False, description="draw its logarithm uniformly")

    def _check(self) -> None:
        if self.low > self.high or (self.log and self.low <= 0):
            raise InputError("low must be at most high, and with log over 0")


def _is_number(value: object) -> TypeGuard[float]:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _number(name: str, value: float) -> float:
    if not math.isfinite(value) or (name in _WHOLE and value % 1):
        raise InputError(f"{value:g} is not a {'whole' if name in _WHOLE else 'finite'} number")
    return int(value) if name in _WHOLE else float(value)


def _checked_choice(name: str, value: Any) -> Any:
    """TOML has no null, so the word "none" leaves a setting unset."""
    if isinstance(value, list):
        return [_checked_choice(name, item) for item in value]
    if not isinstance(value, str | int | float | None):
        raise InputError(f"{value!r:.60} is no value of a setting")
    if isinstance(value, str):
        with suppress(ValueError):  # as the settings themselves take a number in quotes
            value = float(value)
    if _is_number(value):
        return _number(name, value)
    return None if canonical_name(value) == "none" else canonical_name(value)


def _checked_distribution(name: str, given: Any) -> Any:
    if isinstance(given, Mapping):
        if not {"low", "high"} <= setting_names(given).keys():
            raise InputError(f"a range needs both low and high; give {_FORMS}")
        ends = _Range(**setting_names(given))
        return {"low": _number(name, ends.low), "high": _number(name, ends.high)} | (
            {"log": True} if ends.log else {}
        )
    if isinstance(given, tuple) and len(given) == 2 and all(map(_is_number, given)):
        raise InputError(f"{given} could be a range or two choices; give {_FORMS}")
    choices = plain_value(name, list(given) if isinstance(given, range) else given)
    if not (isinstance(choices, list) and choices):
        raise InputError(f"{given!r:.60} is not {_FORMS}")
    return _checked_choice(name, choices)


def _uniform(episode_key: int, name: str) -> float:
    """In [0, 1). Each setting has its own, so it takes no random number from the episode or from another."""
    digest = hashlib.blake2b(f"{episode_key} {name}".encode(), digest_size=6).digest()
    return int.from_bytes(digest) / 2**48


def _within(ends: dict[str, Any], share: float, is_whole: bool) -> float:
    """The value that has this `share` of a range's probability below it."""
    low, high = ends["low"], ends["high"] + is_whole
    value = low * (high / low) ** share if "log" in ends else low + (high - low) * share
    return min(int(value) if is_whole else value, ends["high"])


class EpisodeSettings(dict[str, Any]):
    """By each setting's name, a list of choices or a range. It holds only JSON's types."""

    @classmethod
    def of(cls, given: Any) -> Self | None:
        """A user's, checked for their form. None if nothing is drawn."""
        if not isinstance(given, Mapping | None):
            raise InputError(f"episode_settings must be a dict, with for each setting {_FORMS}")
        if isinstance(given, cls) or not given:
            return given or None
        checked = cls()
        for name, distribution in setting_names(given).items():
            if name not in DRAWABLE:
                raise InputError(
                    f"episode_settings: {name} cannot be drawn; these can: {', '.join(DRAWABLE)}"
                )
            try:
                checked[name] = _checked_distribution(name, distribution)
            except InputError as error:
                raise InputError(f"episode_settings: {name}: {error}") from None
        return checked

    def without(self, names: Collection[str]) -> Self | None:
        """Those that are left when these `names` are fixed."""
        return type(self)({name: own for name, own in self.items() if name not in names}) or None

    def is_range(self, name: str) -> bool:
        return isinstance(self.get(name), dict)

    def is_numeric(self, name: str) -> bool:
        return self.is_range(name) or all(map(_is_number, self[name]))

    def extremes(self, name: str) -> list[Any]:
        """The values that a check must try: the least and the greatest of numbers, or else all choices."""
        own = self[name]
        if self.is_range(name):
            return [own["low"], own["high"]]
        tried = [min(own), max(own)] if self.is_numeric(name) else own
        return [value for place, value in enumerate(tried) if value not in tried[:place]]

    def around(self, name: str, value: Any) -> list[tuple[Any, float]]:
        """The points of a grid around a drawn `value`, with weights that interpolate. It is even in dB."""
        if not self.is_range(name) or self[name]["low"] == self[name]["high"]:
            return [(value, 1.0)]
        low, high = self.extremes(name)
        in_db = name.endswith("_db")
        share = (value - low) / (high - low) if in_db else math.log(value / low) / math.log(high / low)
        below = min(int(share * _GRID_STEPS), _GRID_STEPS - 1)
        ends = {"low": low, "high": high} | ({} if in_db else {"log": True})
        beyond = share * _GRID_STEPS - below
        return [
            (_within(ends, below / _GRID_STEPS, is_whole=False), 1.0 - beyond),
            (_within(ends, (below + 1) / _GRID_STEPS, is_whole=False), beyond),
        ]

    def typical(self) -> dict[str, Any]:
        """The middle of each range, the mean of numbers, and of other choices the first that is set."""
        values: dict[str, Any] = {}
        for name, own in self.items():
            if self.is_range(name):
                values[name] = _within(own, 0.5, name in _WHOLE)
            elif self.is_numeric(name):
                values[name] = (round if name in _WHOLE else float)(sum(own) / len(own))
            else:
                values[name] = next((choice for choice in own if choice is not None), None)
        return values

    def draw(self, episode_key: int) -> dict[str, Any]:
        """The values of one episode."""
        values = {}
        for name, own in self.items():
            share = _uniform(episode_key, name)
            if self.is_range(name):
                values[name] = _within(own, share, name in _WHOLE)
            else:
                values[name] = own[int(share * len(own))]
        return values
