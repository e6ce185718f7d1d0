"""Channels that are saved as magnitudes, with or without phases."""

import numpy as np

from mxl_gym.errors import InputError
from mxl_gym.support.arrays import Array


def as_complex(stored: Array, form: str | None, phase_unit: str | None) -> Array:
    """Complex gains, from `stored` values whose real part is in that `form` and whose other is a phase."""
    if form in (None, "complex"):
        return stored
    magnitudes = stored.real
    if form != "db" and (magnitudes < 0).any():
        raise InputError(f"form = '{form}' cannot be negative, and {np.nanmin(magnitudes):.4g} is; is it db?")
    with np.errstate(over="ignore", invalid="ignore"):  # such frames are refused by their number
        if form != "amplitude":
            magnitudes = np.sqrt(magnitudes) if form == "power" else 10 ** (magnitudes / 20)
        return magnitudes * np.exp(1j * (np.radians(stored.imag) if phase_unit == "deg" else stored.imag))
