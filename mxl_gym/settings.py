"""The settings that simulated and recorded channels share: the problem, its feedback, the other users."""

import json
import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal, Self

from pydantic import Discriminator, Field, PlainValidator, PrivateAttr, Tag

from mxl_gym.control.stations import Stations
from mxl_gym.control.utility import UTILITIES, Utility
from mxl_gym.episode_settings import EpisodeSettings
from mxl_gym.errors import InputError, suggest
from mxl_gym.support.limits import MAX_ANTENNAS, MAX_FRAMES
from mxl_gym.support.validation import (
    Name,
    OneListOrEach,
    OneOrEach,
    Validated,
    choice,
    is_table,
    setting_names,
)
from mxl_gym.units import (
    STORED_AS,
    RadioUnits,
    for_each,
    in_stored_units,
    kbps_per_nat,
    overridden,
)


def _utility(value: Any) -> str | Utility:
    return value if isinstance(value, Utility) else choice(value, UTILITIES, "utility")


def _nesting(value: Any) -> str:
    if not isinstance(value, list | tuple):
        return "number"
    return "table" if is_table(value) else "list"


def any_set(value: float | tuple[float, ...]) -> bool:
    return any(value) if isinstance(value, tuple) else bool(value)


Positive = Annotated[float, Field(ge=1e-15, le=1e15)]
Antennas = Annotated[int, Field(ge=1, le=MAX_ANTENNAS)]
Frames = Annotated[int, Field(ge=1, le=MAX_FRAMES)]
_Cap = Annotated[float, Field(ge=0, le=1e15)]
_Caps = Annotated[
    Annotated[_Cap, Tag("number")]
    | Annotated[tuple[_Cap, ...], Tag("list")]
    | Annotated[tuple[tuple[_Cap, ...], ...], Tag("table")],
    Discriminator(_nesting),
]
_Level = Annotated[float, Field(ge=0, le=100)]
_CONVERTING = ("subcarrier_spacing_hz", "frame_duration_s")  # what `RadioUnits` are converted with


def changed_by(settings: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """As `overridden`, and a setting that `changes` fixes is no longer drawn."""
    changes, drawn = setting_names(changes), EpisodeSettings.of(settings.get("episode_settings"))
    left = (
        {"episode_settings": drawn.without([STORED_AS.get(name, name) for name in changes])} if drawn else {}
    )
    return overridden({**settings, **left}, changes)


class Settings(Validated):
    """The settings that a `Scenario` and a `TraceSettings` share: the problem, its feedback, the other users.

    Args:
        **values: any of the fields. One that is typed `OneOrEach` takes one value for all connections, or a
            list with one for each. The fields of `RadioUnits`, such as `target_kbps`, are accepted too.
    """

    focal: int = Field(default=0, ge=0, description="the connection that the agent plays, counted from 0")
    max_power_w: OneOrEach[Positive] | None = Field(
        default=None, description="a connection's power limit in W; unset: any station_power_w"
    )
    station_power_w: Positive | None = Field(
        default=None,
        description="in a downlink, a base station's limit in W for all its connections together",
    )
    decoding: Name[Literal["single-user", "successive"]] = Field(
        default="single-user",
        description="single-user: the others are noise; successive: a station subtracts what it has decoded",
    )
    target_nats: OneOrEach[Positive] | None = Field(
        default=None, description="rate target in nats per channel use, summed over the subcarriers"
    )
    tolerance: OneOrEach[Positive] | None = Field(
        default=None, description="lambda, the penalty for missed rate in W/nat; overrides tolerance_factor"
    )
    tolerance_factor: OneOrEach[Annotated[float, Field(ge=1e-6, le=1e6)]] = Field(
        default=2.0, description="lambda as a multiple of the calibrated water level"
    )
    utility: OneOrEach[Annotated[str | Utility, PlainValidator(_utility)]] = Field(
        default="target", description="rate utility: target, linear, log, or in Python a Utility"
    )
    subcarrier_cap_w: _Caps | None = Field(
        default=None,
        description="spectral mask in W: one limit, a list by subcarrier, or one such list per connection",
    )
    sinr_cap_db: Annotated[float, Field(ge=-30, le=200)] | None = Field(
        default=None, description="sum-rate task: a rate grows no further above this SINR in dB; not for MIMO"
    )
    subcarrier_spacing_hz: float = Field(
        default=10_937.5, ge=500, le=1e8, description="subcarrier spacing in Hz"
    )
    projection: Name[Literal["scaled", "euclidean", "exponential"]] = Field(
        default="scaled", description="how an action becomes a covariance: scaled, euclidean or exponential"
    )
    feedback: Name[Literal["rate", "gradient", "channel", "prices", "links"]] = Field(
        default="channel",
        description="what the agent sees, from least to most: rate, gradient, channel, prices or links",
    )
    gradient_noise: OneOrEach[_Level] = Field(
        default=0.0, description="rms spectral norm of the noise on the gradient, whose own norm is about 1"
    )
    gradient_noise_tails: Name[Literal["gaussian", "heavy"]] = Field(
        default="gaussian", description="gaussian, or heavy: Student's t with 5 degrees of freedom"
    )
    estimation_error: OneOrEach[_Level] = Field(
        default=0.0, description="rms error of the channel estimate, as a fraction of the channel's rms"
    )
    feedback_delay_frames: OneOrEach[Annotated[int, Field(ge=0, le=1000)]] = Field(
        default=0, description="extra frames before a frame's report arrives"
    )
    update_probability: OneOrEach[Annotated[float, Field(gt=0, le=1)]] = Field(
        default=1.0,
        description="probability that a frame's report arrives; below 1, users update at different times",
    )
    background: Name[Literal["mxl-warm", "mxl"]] = Field(
        default="mxl-warm",
        description="how the other connections start: mxl-warm (nominal power) or mxl (cold)",
    )
    background_eta: float = Field(
        default=0.5, ge=0, le=1e6, description="the other connections' MXL step, eta"
    )
    background_exponent: float = Field(
        default=0.5, ge=0, le=1, description="their learning rate is eta / n^exponent"
    )
    jammer_to_noise_db: float | None = Field(
        default=None,
        ge=-60,
        le=100,
        description="a reactive jammer's power over the noise at the agent's receiver, in dB",
    )
    mean_off_frames: Annotated[float, Field(ge=1)] | None = Field(
        default=None, description="mean frames for which the other connections leave; unset: they never do"
    )
    mean_on_frames: float = Field(default=50.0, ge=1, description="mean stay between two absences, in frames")
    target_swing: float = Field(
        default=0.0, ge=0, lt=1, description="targets jump within this fraction above and below target_nats"
    )
    target_hold_frames: float = Field(
        default=40.0, ge=1, description="mean frames between two jumps of a target"
    )
    load: Annotated[float, Field(ge=1e-6, le=1000)] | None = Field(
        default=None, description="queue task: mean packets per frame, of target_nats each; unset: 0.6"
    )
    buffer_frames: Annotated[float, Field(ge=1e-3, le=1e9)] | None = Field(
        default=None, description="queue task: the buffer holds this many times target_nats; unset: 20"
    )
    holding_cost: Annotated[float, Field(ge=0, le=1000)] | None = Field(
        default=None,
        description="queue task: what a nat costs for each frame it waits, as a share of lambda; unset: 1/80",
    )
    traffic: Name[Literal["poisson", "bursty", "files"]] | None = Field(
        default=None,
        description="queue task: poisson (if unset) or bursty; cells task: files, or unset for full buffers",
    )
    burst_frames: Annotated[float, Field(ge=1, le=1e9)] | None = Field(
        default=None, description="queue task: the mean length of a burst in frames; unset: 10"
    )
    burst_share: Annotated[float, Field(ge=1e-6, le=1)] | None = Field(
        default=None, description="queue task: the share of the time that bursts take; unset: 0.25"
    )
    arrivals: OneListOrEach[Annotated[float, Field(ge=0, le=1e9)]] | None = Field(
        default=None,
        description="your own packets in each frame of the queue task; cells task: each user's list of files",
    )
    episode_settings: Annotated[Any, PlainValidator(EpisodeSettings.of)] = Field(
        default=None,
        description="settings that each episode draws, each from a list or from a range with low and high",
    )

    # What was given for fields that follow from other settings, so that a copy derives them anew.
    _as_given: dict[str, Any] = PrivateAttr(default_factory=dict)

    def __init__(self, **values: Any) -> None:
        values, stand_ins = setting_names(values), {}
        fields, typical = type(self).model_fields, self.typical_among(values)
        # A drawn field holds its typical value, which is what an agent is told.
        undrawn = {name: values.get(name, fields[name].default) for name in typical}
        values = overridden(values, typical)
        if values.keys() & STORED_AS.keys():
            units = RadioUnits(**{name: values[name] for name in STORED_AS if name in values})
            basis = type(self)(**{name: values[name] for name in _CONVERTING if name in values})
            frame_duration_s = getattr(basis, "frame_duration_s", None)
            values = in_stored_units(values, units, basis.subcarrier_spacing_hz, frame_duration_s)
            stand_ins = units.changed()
        super().__init__(**values)
        self._as_given = stand_ins | undrawn

    @classmethod
    def typical_among(cls, values: dict[str, Any]) -> dict[str, Any]:
        """The typical value of each field that the `episode_settings` among these `values` draw."""
        drawn = EpisodeSettings.of(values.get("episode_settings"))
        typical = drawn.typical() if drawn else {}
        return {name: value for name, value in typical.items() if name in cls.model_fields}

    def __eq__(self, other: object) -> bool:
        """By the fields, in whichever units they were given."""
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash(tuple(value for value in vars(self).values() if not isinstance(value, dict)))

    @classmethod
    def _hint(cls, unknown: str) -> str:
        if unknown == "seed":
            return "give it to reset(seed=...), or to evaluate as seeds"
        return suggest(unknown, [*cls.model_fields, *STORED_AS])

    def replace(self, **changes: Any) -> Self:
        """A validated copy with the settings in `changes`, as if it had been made with them.

        Those that `episode_settings` had drawn are then fixed.
        """
        named = setting_names(changes).items()
        changes = {name: value for name, value in named if value is not None or name not in STORED_AS}
        kept = {name: value for name, value in self.chosen().items() if STORED_AS.get(name) not in changes}
        return type(self)(**changed_by(kept, changes))

    def chosen(self) -> dict[str, Any]:
        """The changed settings as keywords, in the units that they were given in."""
        return overridden(self.changed(), self._as_given)

    @property
    def max_power_dbm(self) -> float | tuple[float, ...] | None:
        """`max_power_w` in dBm."""
        return for_each(lambda power_w: 10 * math.log10(power_w) + 30, self.max_power_w)

    @property
    def target_kbps(self) -> float | tuple[float, ...] | None:
        """`target_nats` in kbit/s."""
        return for_each(lambda nats: nats * kbps_per_nat(self.subcarrier_spacing_hz), self.target_nats)

    def _check(self) -> None:
        if self.feedback == "links" and any_set(self.estimation_error):
            raise InputError(
                "estimation_error cannot go with feedback='links', which holds the exact channel"
            )
        if self.feedback not in ("rate", "gradient") and any_set(self.gradient_noise):
            raise InputError(
                "gradient_noise needs feedback='gradient', or the exact channel would leak; "
                "with feedback='channel' use estimation_error"
            )

    @property
    def disturbed(self) -> bool:
        """Whether anything but the channels is random."""
        random = {
            "gradient_noise",
            "estimation_error",
            "update_probability",
            "mean_off_frames",
            "target_swing",
            "episode_settings",
        }
        return bool(random & self.changed().keys())

    def stations_with(self, of: Sequence[int], count: int, is_uplink: bool) -> Stations:
        """Under these settings, the `Stations` that have this `of`, `count` and `is_uplink`."""
        if is_uplink and self.station_power_w is not None:
            raise InputError(
                "station_power_w is for a downlink, and here the stations receive; give max_power_w"
            )
        if not is_uplink and self.decoding == "successive":
            raise InputError(
                "decoding='successive' is for an uplink, and here each handset receives one connection"
            )
        return Stations(
            tuple(of), count, is_uplink, self.decoding == "successive", self.station_power_w or math.inf
        )

    def max_powers_w(self, connections: int, default: Sequence[float]) -> list[float]:
        """For each of so many `connections`: its own limit, or its station's, or else `default` in turn."""
        return self.each(
            "max_power_w", connections, [self.station_power_w] if self.station_power_w else default
        )

    def storable(self) -> dict[str, Any]:
        """Every field as a JSON value, so that a stored copy does not depend on today's defaults."""
        for name, value in self:
            try:
                json.dumps(value)
            except TypeError:
                raise InputError(f"{name} holds a Python object, which a file cannot store") from None
        return json.loads(json.dumps(dict(self)))

    def each(self, name: str, connections: int, default: Sequence[Any] | None = None) -> list[Any]:
        """The field `name` for each of a number of `connections`. If it is unset, `default` repeats."""
        value = getattr(self, name)
        if value is None and default is not None:
            return [default[index % len(default)] for index in range(connections)]
        if not isinstance(value, tuple):
            return [value] * connections
        if len(value) != connections:
            spellings = " or ".join([name, *(other for other in STORED_AS if STORED_AS[other] == name)][::-1])
            raise InputError(
                f"{spellings} has {len(value)} values for {connections} connections; give one, or one each"
            )
        return list(value)

    def caps_w(self, connections: int, subcarriers: int) -> list[tuple[float, ...] | None]:
        """The spectral mask in W, or None, for each of a number of `connections` and `subcarriers`."""
        caps: Any = self.subcarrier_cap_w
        if caps is None:
            return [None] * connections
        if _nesting(caps) == "number":
            caps = (caps,) * subcarriers
        rows = list(caps) if _nesting(caps) == "table" else [caps] * connections
        if len(rows) != connections or any(len(row) != subcarriers for row in rows):
            raise InputError(
                f"subcarrier_cap_w must be one number, a list of {subcarriers} (the subcarriers), "
                f"or {connections} such lists (the connections)"
            )
        return rows

    def check_sizes(self, connections: int, subcarriers: int) -> None:
        """Refuse lists and indices that do not fit these numbers of `connections` and `subcarriers`."""
        if self.focal >= connections:
            raise InputError(f"focal = {self.focal}: the connections are numbered 0 to {connections - 1}")
        self.caps_w(connections, subcarriers)
        for name in self.one_or_each_fields():
            self.each(name, connections)
