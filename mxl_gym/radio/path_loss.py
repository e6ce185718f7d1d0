"""Path loss, shadowing and line of sight. Distances are along the ground.

COST-231 Hata, the macro cell of TR 25.814 and ITU-R P.1411 are power laws. UMa and UMi (street canyon) follow
tables 7.4.1-1 and 7.4.2-1 of TR 38.901, for outdoor handsets.
"""

import math
from typing import NamedTuple

import numpy as np

from mxl_gym.compiled.jit import allocating_helper, formula
from mxl_gym.support.arrays import Array, Numbers

LIGHT_SPEED_M_S = 299_792_458.0


class Model(NamedTuple):
    """What a path loss model fixes, or gives as a default."""

    mast_height_m: float
    least_distance_m: float  # from a mast to its handsets
    shadowing_db: float  # without line of sight
    sighted_shadowing_db: float
    # Over which shadowing keeps a correlation of 1 / e, without and with line of sight.
    correlation_m: tuple[float, float]


# The correlation distances are those of table 7.5-6 of TR 38.901. A power law has that of the nearest case.
MODELS = {
    "hata": Model(32.0, 35.0, 8.9, 8.9, (50.0, 50.0)),
    "uma": Model(25.0, 35.0, 6.0, 4.0, (50.0, 37.0)),
    "umi": Model(10.0, 10.0, 7.82, 4.0, (13.0, 10.0)),
    "macro": Model(32.0, 35.0, 8.9, 8.9, (50.0, 50.0)),
    "p1411": Model(32.0, 1.0, 8.9, 8.9, (10.0, 10.0)),
}
SIGHT_CORRELATION_M = 50.0  # of the state of sight in UMa and UMi: table 7.6.3.1-2
URBAN_MODELS = ("uma", "umi")
POWER_LAW, UMA, UMI = range(3)
# Where UMa and UMi hold.
CARRIER_RANGE_HZ = (0.5e9, 100e9)
HANDSET_RANGE_M = (1.5, 22.5)
DISTANCE_RANGE_M = (10.0, 5000.0)
BY_DISTANCE = -1.0  # in place of a fixed probability of line of sight


class Propagation(NamedTuple):
    """From a distance to a link's mean gain over the noise of a subcarrier, for 1 W."""

    model: int  # POWER_LAW, UMA or UMI
    carrier_hz: float
    mast_height_m: float
    handset_height_m: float
    sight: float  # the probability of line of sight: 0, 1 or BY_DISTANCE
    shadowing_db: float
    sighted_shadowing_db: float
    lossless_gain_db: float  # the antennas' gain over the noise
    gain_at_1km_db: float  # of a power law, like the rest
    decay_db: float  # with each tenfold distance
    breakpoint_m: float = 0.0  # nearer than this, the decay is half as steep


class PowerLaw(NamedTuple):
    """A path loss in the terms of `Propagation`."""

    loss_at_1km_db: float
    decay_db: float
    breakpoint_m: float = 0.0


def hata_loss_db(carrier_hz: float, mast_height_m: float, handset_height_m: float) -> tuple[float, float]:
    """Path loss at 1 km, and its rise with each tenfold distance (medium city, C = 0).

    The model was fitted for 1.5 to 2 GHz and 1 to 20 km. Like the paper, we use it beyond both.
    """
    log_mhz, log_height = math.log10(carrier_hz / 1e6), math.log10(mast_height_m)
    handset_db = (1.1 * log_mhz - 0.7) * handset_height_m - (1.56 * log_mhz - 0.8)
    return 46.3 + 33.9 * log_mhz - 13.82 * log_height - handset_db, 44.9 - 6.55 * log_height


def power_law(name: str, carrier_hz: float, mast_height_m: float, handset_height_m: float) -> PowerLaw:
    """That of the model "macro" or "p1411", and otherwise Hata's."""
    if name == "macro":
        return PowerLaw(128.1, 37.6)
    if name != "p1411":
        return PowerLaw(*hata_loss_db(carrier_hz, mast_height_m, handset_height_m))
    wavelength_m, heights_m2 = LIGHT_SPEED_M_S / carrier_hz, mast_height_m * handset_height_m
    breakpoint_m = 4 * heights_m2 / wavelength_m
    at_breakpoint_db = abs(20 * math.log10(wavelength_m**2 / (8 * math.pi * heights_m2))) + 6
    return PowerLaw(at_breakpoint_db + 40 * math.log10(1e3 / breakpoint_m), 40.0, breakpoint_m)


@formula
def near_loss_db(ways: Propagation, distance_m: Numbers) -> Numbers:
    """What a power law loses within its breakpoint, over its steeper slope."""
    return ways.decay_db / 2.0 * np.log10(np.maximum(ways.breakpoint_m / distance_m, 1.0))


@formula
def _height_term(ways: Propagation, distance_m: Numbers) -> Numbers:
    """C(d, h) of UMa: the odds that roofs act as the ground."""
    height = (max(ways.handset_height_m - 13.0, 0.0) / 10.0) ** 1.5
    return height * 1.25 * (distance_m / 100.0) ** 3 * np.exp(-distance_m / 150.0)


@formula
def sight_probability(ways: Propagation, distance_m: Numbers) -> Numbers:
    """That a link has line of sight."""
    if ways.sight != BY_DISTANCE:
        return ways.sight + 0.0 * distance_m  # in the shape of the distances
    near = np.minimum(18.0 / distance_m, 1.0)
    if ways.model == UMI:
        return near + np.exp(-distance_m / 36.0) * (1.0 - near)
    raised = _height_term(ways, distance_m)
    return np.minimum((near + np.exp(-distance_m / 63.0) * (1.0 - near)) * (1.0 + raised), 1.0)


@formula
def urban_loss_db(ways: Propagation, distance_m: Numbers, sighted: Numbers, ground_m: float) -> Numbers:
    """Of UMa or UMi. `ground_m` is the effective height of the surroundings, usually 1."""
    rise_m, handset_m = ways.mast_height_m - ways.handset_height_m, ways.handset_height_m
    log_distance, log_ghz = 0.5 * np.log10(distance_m**2 + rise_m**2), math.log10(ways.carrier_hz / 1e9)
    break_m = (
        4.0 * (ways.mast_height_m - ground_m) * (handset_m - ground_m) * ways.carrier_hz / LIGHT_SPEED_M_S
    )
    log_break = 0.5 * math.log10(max(break_m**2 + rise_m**2, 1.0))
    if ways.model == UMA:
        base_db, near_decay_db = 28.0, 22.0
        hidden_db = 13.54 + 39.08 * log_distance + 20.0 * log_ghz - 0.6 * (handset_m - 1.5)
    else:
        base_db, near_decay_db = 32.4, 21.0
        hidden_db = 22.4 + 35.3 * log_distance + 21.3 * log_ghz - 0.3 * (handset_m - 1.5)
    beyond_break_db = (40.0 - near_decay_db) * np.maximum(log_distance - log_break, 0.0)
    in_sight_db = base_db + near_decay_db * log_distance + 20.0 * log_ghz + beyond_break_db
    return in_sight_db + (1.0 - sighted) * np.maximum(hidden_db - in_sight_db, 0.0)


@formula
def _roof_count(ways: Propagation) -> int:
    """Note 1 of table 7.4.1-1: for a high handset in UMa, roofs at 12, 15, ... m may act as the ground."""
    is_high = ways.model == UMA and ways.handset_height_m >= 13.5
    return 1 + int((ways.handset_height_m - 13.5) / 3.0) if is_high else 0


@allocating_helper
def draw_ground_m(ways: Propagation, distance_m: float, rng: np.random.Generator) -> float:
    """The effective height of the surroundings."""
    roofs = _roof_count(ways)
    if not roofs or rng.random() * (1.0 + _height_term(ways, distance_m)) < 1.0:
        return 1.0
    return 12.0 + 3.0 * int(rng.random() * roofs)


def ground_chances(ways: Propagation, distance_m: Array) -> tuple[Array, Array]:
    """The heights that `draw_ground_m` can give, and their chances, (height, ...)."""
    roofs = _roof_count(ways)
    low = 1.0 / (1.0 + _height_term(ways, distance_m)) if roofs else np.ones_like(distance_m)
    chances = [low, *((1.0 - low) / roofs for _ in range(roofs))]
    return np.append(1.0, 12.0 + 3.0 * np.arange(roofs)), np.array(chances)


@formula
def mean_gain_db(ways: Propagation, distance_m: Numbers, sighted: Numbers, ground_m: float = 1.0) -> Numbers:
    """Without shadowing."""
    if ways.model == POWER_LAW:
        near_db = near_loss_db(ways, distance_m) if ways.breakpoint_m else 0.0
        return ways.gain_at_1km_db - ways.decay_db * np.log10(distance_m / 1e3) - near_db
    return ways.lossless_gain_db - urban_loss_db(ways, distance_m, sighted, ground_m)
