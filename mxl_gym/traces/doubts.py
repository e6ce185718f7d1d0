"""Noticing that an array is not the complex frequency response that it would be played as."""

import numpy as np

from mxl_gym.support.arrays import Array

_LEAST_SAMPLES = 32  # fewer may keep to one side of zero by chance
_MOST_DB = 400.0
_LEAST_TAPS = 8
_LEAST_NEGATIVE_SAMPLES = 8  # all below zero, which a real channel seldom is


def _look_like_db(values: Array) -> bool:
    """A real channel is spread evenly about zero. Levels lie to one side, with a tail of deep fades."""
    if np.abs(values).max() > _MOST_DB or values.min() >= 0:
        return False
    if values.max() <= 0:
        return len(values) >= _LEAST_NEGATIVE_SAMPLES or values.max() < -20
    spread = values.std()
    skewness = np.mean(((values - values.mean()) / spread) ** 3)
    chance = 4 / np.sqrt(len(values))  # four standard errors of a mean, over the spread
    is_lopsided = abs(values.mean()) > max(chance, 0.5) * spread or skewness < -max(2.5 * chance, 0.5)
    return bool(spread > 2 and is_lopsided)


def _is_polar(magnitudes: Array, phases: Array) -> bool:
    """Real and imaginary parts are spread alike. A phase fills a turn, or more if it is unwrapped."""
    if len(phases) < _LEAST_SAMPLES or not (magnitudes.min() >= 0 or _look_like_db(magnitudes)):
        return False
    span, ratio = np.ptp(phases), phases.std() / (magnitudes.std() + 1e-300)
    fills_a_turn = any(0.8 * turn < span <= 1.001 * turn for turn in (2 * np.pi, 360.0))
    is_within_a_turn = np.abs(phases).max() <= 2.001 * np.pi and magnitudes.min() < 0.3 * magnitudes.mean()
    return bool(
        fills_a_turn or (span > 2 * np.pi and not 1 / 3 < ratio < 3) or (span > 1 and is_within_a_turn)
    )


def doubt_of_form(stored: Array, parts: int) -> str | None:
    """Why these values, read from so many real `parts`, may not be complex gains; None if they seem to be."""
    values = stored[np.isfinite(stored)]
    first, second = values.real, values.imag
    if not len(values):
        return None
    confirm = "or confirm it with form='complex'"
    if parts == 2 and (_is_polar(first, second) or _is_polar(second, first)):
        return (
            "looks like a magnitude and a phase, but is played as real and imaginary parts; with the "
            f"magnitude first, set form to amplitude, power or db, and perhaps phase_unit='deg'; {confirm}"
        )
    if parts == 1 and _look_like_db(first):
        return f"looks like levels in dB, but is played as amplitudes; set form='db', {confirm}"
    if parts == 1 and first.min() >= 0 and not np.isin(first, (0, 1)).all():
        return (
            "is real and never negative, and is played as amplitudes |h|; set form to power for |h|^2, "
            "to db for levels in dB, or to amplitude to confirm it"
        )
    return None


def _look_like_taps(powers: Array) -> bool:
    """Whether these mean `powers`, (K,), die away from an early peak, as no frequency response's do."""
    count = len(powers)
    if count < _LEAST_TAPS or not powers.any() or powers.argmax() >= count / 2:
        return False
    strongest = np.sort(powers)[::-1][: count // 4]
    is_narrow_band = np.count_nonzero(powers > 0.3 * powers.max()) >= max(0.7 * np.count_nonzero(powers), 2)
    is_peaked = strongest.sum() > 0.9 * powers.sum() and not is_narrow_band
    quarters = np.array([part.mean() for part in np.array_split(powers, 4)])
    decays = count >= 2 * _LEAST_TAPS and (np.diff(quarters) < 0).all() and quarters[0] > 20 * quarters[-1]
    return bool(is_peaked or decays)


def doubt_of_response(links: Array, fitting_delays: str | None) -> str | None:
    """Why `links`, (..., K, N, M), may be an impulse response. `fitting_delays` names some that fit them."""
    confirm = "or confirm it with form='complex'"
    if fitting_delays:
        return (
            f"fits the delays in {fitting_delays}, as path gains do, but is played as a frequency response; "
            f"for paths give axes as sionna-paths or quadriga-paths, or name their axis path; {confirm}"
        )
    amplitudes = np.nan_to_num(np.abs(links), posinf=0.0).reshape(-1, *links.shape[-3:])
    if _look_like_taps(np.mean((amplitudes / (amplitudes.max() or 1.0)) ** 2, axis=(0, 2, 3))):
        return (
            "dies away along its subcarriers, as an impulse response does; if it is one, name that axis "
            f"tap in axes; {confirm}"
        )
    return None
