"""Logarithms and Gaussian numbers without a library call, so that a loop over them uses SIMD instructions."""

import math

import numpy as np

from mxl_gym.compiled.jit import inlined
from mxl_gym.compiled.packs import HALF_ROOT_BITS, MANTISSA_BITS

_PHASE_BITS = 24
_LN_2 = math.log(2.0)
# Those of SplitMix64 (Steele, Lea and Flood, 2014).
_STRIDE, _FIRST_MIX, _SECOND_MIX = map(
    np.uint64, (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
)


@inlined
def log(x: float) -> float:
    """Of a positive, finite number that is not subnormal, to about 15 digits."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - HALF_ROOT_BITS) >> MANTISSA_BITS
    mantissa = np.int64(bits - (exponent << MANTISSA_BITS)).view(np.float64)  # within sqrt(2) of 1
    s = (mantissa - 1.0) / (mantissa + 1.0)
    s2 = s * s
    s4 = s2 * s2
    even = 1.0 + s4 * (1 / 5 + s4 * (1 / 9 + s4 * (1 / 13 + s4 * (1 / 17))))
    odd = 1 / 3 + s4 * (1 / 7 + s4 * (1 / 11 + s4 * (1 / 15)))
    return float(exponent * _LN_2 + 2.0 * s * (even + s2 * odd))  # the series of 2 atanh(s)


@inlined
def asinh(x: float) -> float:
    """To 10 digits or more, for a magnitude under 1e150."""
    size = abs(x)
    return x if size < 1e-5 else math.copysign(log(size + math.sqrt(1.0 + size * size)), x)


@inlined
def random_word(key: np.uint64, place: int) -> np.uint64:
    """The 64 bits at this `place` in the stream `key`."""
    word = key + np.uint64(place) * _STRIDE
    word = (word ^ (word >> np.uint64(30))) * _FIRST_MIX
    word = (word ^ (word >> np.uint64(27))) * _SECOND_MIX
    return word ^ (word >> np.uint64(31))


@inlined
def uniform(key: np.uint64, place: int) -> float:
    """The number at this `place` in the stream `key` of independent numbers between 0 and 1."""
    return float(np.int64(random_word(key, place) >> np.uint64(_PHASE_BITS)) + 0.5) / 2.0 ** (
        64 - _PHASE_BITS
    )


@inlined
def gaussian(key: np.uint64, place: int, variance: float) -> complex:
    """The number at this `place` in the stream `key` of independent CN(0, variance), by Box and Muller."""
    word, radius = random_word(key, place), math.sqrt(-variance * log(uniform(key, place)))
    # A quarter of the phase is small enough for a short series.
    angle = (np.int64(word & np.uint64((1 << _PHASE_BITS) - 1)) / 2.0**_PHASE_BITS - 0.5) * (math.pi / 2)
    a2 = angle * angle
    sine = angle * (1.0 - a2 * (1 / 6 - a2 * (1 / 120 - a2 * (1 / 5040 - a2 * (1 / 362_880)))))
    cosine = 1.0 - a2 * (1 / 2 - a2 * (1 / 24 - a2 * (1 / 720 - a2 * (1 / 40_320 - a2 * (1 / 3_628_800)))))
    sine, cosine = 2.0 * sine * cosine, cosine * cosine - sine * sine
    return complex(radius * (cosine * cosine - sine * sine), radius * 2.0 * sine * cosine)
