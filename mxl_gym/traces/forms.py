"""What the values of a trace are: complex gains, or magnitudes with or without phases."""

import numpy as np

from mxl_gym.errors import AmbiguousInput, InputError
from mxl_gym.support.arrays import Array

# The value of a path that carries nothing, in each form that is not linear.
SILENCE = {"db": -np.inf, "loss-db": np.inf}
_MOST_RADIANS = 2 * np.pi * (1 + 1e-6)  # with room for single precision
_LEAST_SAMPLES = 12  # fewer may keep to one side of zero by chance


def require_form(key: str) -> None:
    """Refuse the real variable `key`, whose form was not given."""
    raise AmbiguousInput(
        f"{key} is real, so say what it holds with form: amplitude for |h|, power for |h|^2, db for levels "
        "in dB, loss-db for path losses, or complex for h itself; or name both its parts in key"
    )


def _is_phase(values: Array) -> bool:
    """Whether they fill -pi to pi, or -180 to 180, evenly. An imaginary part has tails."""
    largest, mean = np.abs(values).max(), np.abs(values).mean()
    return any(0.95 < largest / half_turn < 1.001 for half_turn in (np.pi, 180)) and mean > 0.4 * largest


def require_real_and_imaginary(key: str, stored: Array) -> None:
    """Refuse a pair without a form, `stored` as one complex array, unless it can be real and imaginary."""
    values = stored[np.isfinite(stored) & (stored != 0)]
    parts = (values.real, values.imag) if len(values) >= _LEAST_SAMPLES else ()
    is_lopsided = any(part.min() >= 0 or part.max() <= 0 or _is_phase(part) for part in parts)
    if is_lopsided or (len(values) and values.real.min() >= 0):
        raise AmbiguousInput(
            f"the parts of {key} look like a magnitude and a phase; with the magnitude first, set form to "
            "amplitude, power, db or loss-db, or for real and imaginary parts to complex"
        )


def as_complex(stored: Array, form: str | None, phase_unit: str | None) -> Array:
    """Complex gains, from `stored` values whose real part is in that `form` and whose other is a phase."""
    if form in (None, "complex"):
        return stored
    values = stored.real
    if form not in SILENCE and (values < 0).any():
        raise InputError(f"form = '{form}' cannot be negative, and {np.nanmin(values):.4g} is; is it db?")
    with np.errstate(over="ignore", invalid="ignore"):  # such frames are refused by their number
        if form in SILENCE:
            magnitudes = 10 ** ((values if form == "db" else -values) / 20)
        else:
            magnitudes = np.sqrt(values) if form == "power" else values
        phases = np.where(magnitudes == 0, 0.0, stored.imag)  # nothing has no phase, not even NaN
        if phase_unit is None and (np.abs(phases) > _MOST_RADIANS).any():
            raise AmbiguousInput(
                f"its phase reaches {np.nanmax(np.abs(phases)):.4g}, which is beyond 2 pi; give phase_unit "
                "as deg for degrees, or as rad for an unwrapped phase"
            )
        return magnitudes * np.exp(1j * (np.radians(phases) if phase_unit == "deg" else phases))
