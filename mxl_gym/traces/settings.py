"""How a trace is read, scaled and cut into episodes."""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from mxl_gym.errors import InputError
from mxl_gym.settings import Antennas, Frames, Positive, Settings
from mxl_gym.support.arrays import Array
from mxl_gym.support.limits import MAX_SUBCARRIERS
from mxl_gym.support.validation import Name, OneOrEach

SELECTIONS = ("frames", "subcarriers", "connections")


def _joined(value: Any) -> Any:
    return ",".join(map(str, value)) if isinstance(value, list | tuple) else value


def _parts(text: str) -> list[slice | int]:
    parts = [[int(x) if x.strip() else None for x in part.split(":")] for part in text.split(",")]
    if any(len(part) > 3 or part == [None] or part[2:] == [0] for part in parts):
        raise ValueError(text)
    return [slice(*part) if len(part) > 1 else int(part[0] or 0) for part in parts]


def selection_text(indices: Array) -> str:
    """A short selection that picks these indices, in this order."""
    parts, values, first = [], indices.tolist(), 0
    while first < len(values):
        last, step = first, values[min(first + 1, len(values) - 1)] - values[first]
        while step > 0 and last + 1 < len(values) and values[last + 1] - values[last] == step:
            last += 1
        if last - first < 2 and step != 1:  # two numbers alone make no pattern
            last, step = first, 1
        is_number = last == first and len(values) > 1
        stride = f":{step}" if step > 1 else ""
        parts.append(str(values[first]) if is_number else f"{values[first]}:{values[last] + 1}{stride}")
        first = last + 1
    return ",".join(parts)


def as_selection(value: Any) -> str:
    """Slices, ranges and lists in the text form that files and the command line use."""
    if isinstance(value, slice | range):
        if isinstance(value, range) and value.step < 0 and value.stop == -1:  # down to 0, not to the last
            value = slice(value.start, None, value.step)
        value = ":".join("" if x is None else str(x) for x in (value.start, value.stop, value.step))
    elif isinstance(value, list | tuple) and len(value) == 1 and isinstance(value[0], int):
        value = f"{value[0]}:{value[0] + 1 or ''}"
    text = str(_joined(value))
    text = " ".join(text.split())
    try:
        parts = _parts(text)
    except ValueError:
        raise ValueError("must be like '0:100', '::4' or '1,5,8:12'") from None
    if isinstance(parts[0], int) and len(parts) == 1:
        raise ValueError(
            f"a bare number is unclear; write ':{text}' for that many, '{text}:{parts[0] + 1}' for that one"
        )
    return text


def selected(name: str, text: str | None, length: int, most: int) -> Array:
    """The indices that a selection picks out of `length`, if there are at most `most`."""
    ranges = []
    for part in _parts(text or ":"):
        if isinstance(part, int) and not -length <= part < length:
            raise InputError(f"{name} = '{text}': the trace has {length}, numbered from 0")
        ranges.append(
            range(length)[part] if isinstance(part, slice) else range(part % length, part % length + 1)
        )
    count = sum(max(-((r.start - r.stop) // r.step), 0) for r in ranges)  # `len` overflows on a huge one
    if count == 0:
        raise InputError(f"{name} = '{text}' selects none of the trace's {length}")
    if count > most:
        raise InputError(
            f"the trace has {count:,} {name} and the limit is {most:,}; check axes, or select {name}"
        )
    return np.concatenate([r.start + np.arange(len(r)) * (r.step if len(r) > 1 else 1) for r in ranges if r])


def spanned(settings: "TraceSettings", frames: int) -> range:
    """Which of so many selected `frames` lie within `episode_span`."""
    span = range(*(round(fraction * frames) for fraction in settings.episode_span))
    if not span:
        raise InputError(f"episode_span = {settings.episode_span} holds none of the {frames} frames")
    return span


_Selection = Annotated[str, BeforeValidator(as_selection)]
_Text = Annotated[str, BeforeValidator(_joined)]
_Delays = Annotated[
    str | tuple[float, ...],
    BeforeValidator(lambda value: [value] if isinstance(value, int | float) else value),
]
_Index = Annotated[int, Field(ge=0)]
_Fraction = Annotated[float, Field(ge=0, le=1)]


class TraceSettings(Settings):
    """Frozen, validated settings of `MXLPowerControlTrace-v0`. Every field is a keyword of `gym.make` too.

    Args:
        **values: any of the fields, which the manual's page on your own channels lists.
    """

    key: _Text | None = Field(
        default=None,
        description="the variable that holds the channel, or two for its real and imaginary parts",
    )
    axes: _Text | None = Field(
        default=None, description="the axes' names in order, or sionna, quadriga, matlab or deepmimo"
    )
    form: Name[Literal["complex", "amplitude", "power", "db", "loss-db"]] | None = Field(
        default=None,
        description="what real values are: amplitude, power, db or loss-db (then any phase), or complex",
    )
    phase_unit: Name[Literal["rad", "deg"]] | None = Field(
        default=None, description="the unit of a phase: rad or deg; unset: rad, up to 2 pi"
    )
    delays: _Delays | None = Field(
        default=None, description="the paths' delays, or the variable that holds them; unset: tau or delay"
    )
    delay_unit_s: Annotated[float, Field(ge=1e-15, le=1)] | None = Field(
        default=None, description="the unit of the delays, or the time between two taps, in s"
    )
    band_subcarriers: Annotated[int, Field(ge=1, le=MAX_SUBCARRIERS)] | None = Field(
        default=None, description="how many subcarriers an impulse response is played on; unset: one per tap"
    )
    frames: _Selection | None = Field(default=None, description="which frames to use, from 0")
    subcarriers: _Selection | None = Field(default=None, description="which subcarriers to use, from 0")
    connections: _Selection | None = Field(default=None, description="which connections to use, from 0")
    batch: _Index | None = Field(default=None, description="which entry of a batch axis to use")
    serving: tuple[_Index, ...] | None = Field(
        default=None, description="each transmitter's receiver; unset, the one with the same number"
    )
    station_of: tuple[_Index, ...] | None = Field(
        default=None, description="each connection's base station, by its number on the trace's axis"
    )
    tx_antennas: OneOrEach[Antennas] | None = Field(
        default=None, description="use only this many tx antennas"
    )
    rx_antennas: OneOrEach[Antennas] | None = Field(
        default=None, description="use only this many rx antennas"
    )
    noise_power: Annotated[float, Field(ge=1e-100, le=1e100)] | None = Field(
        default=None, description="noise on a subcarrier, in the units of |h|^2 x 1 W, not in dB; unset: 1"
    )
    mean_snr_db: Annotated[float, Field(ge=-150, le=150)] | None = Field(
        default=None, description="scale the trace so that mean |h|^2 x 1 W is this many dB over the noise"
    )
    nominal_power_w: OneOrEach[Positive] | None = Field(
        default=None, description="in W; unset, the uniform power that meets the target on average"
    )
    episode_frames: Frames | None = Field(
        default=None, description="play random windows of this many frames; unset, all frames"
    )
    frame_duration_s: Annotated[float, Field(ge=1e-6, le=3600)] | None = Field(
        default=None, description="time between frames in s; the queue task needs it"
    )
    episode_span: tuple[_Fraction, _Fraction] = Field(
        default=(0.0, 1.0), description="the part of the trace that episodes come from, as two fractions"
    )

    @property
    def shares_stations(self) -> bool:
        """Whether its links run between handsets and stations, and not between connections."""
        return (
            self.station_of is not None or self.station_power_w is not None or self.decoding == "successive"
        )

    def _check(self) -> None:
        super()._check()
        if self.serving is not None and self.station_of is not None:
            raise InputError("give serving or station_of, not both")
        if self.noise_power is not None and self.mean_snr_db is not None:
            raise InputError("give noise_power or mean_snr_db, not both")
        if self.phase_unit and self.form in (None, "complex"):
            raise InputError("phase_unit needs form to be amplitude, power, db or loss-db")
