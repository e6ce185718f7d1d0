"""A drop under other rules: the same places within the cells, and the same luck on each link.

A drop holds its gains, but not the random numbers that made them. Those are drawn anew from what the gains
say of them, by a generator that the drop seeds.
"""

import zlib

import numpy as np

from mxl_gym.radio.cells import from_masts_m
from mxl_gym.radio.drop import Drop
from mxl_gym.radio.drops import DropRules
from mxl_gym.radio.path_loss import Propagation, ground_chances, mean_gain_db, sight_probability
from mxl_gym.support.arrays import Array

_LEAST_DEVIATION_DB = 1e-6


def _distances_m(rules: DropRules, drop: Drop) -> Array:
    """(receiver, transmitter)."""
    ways_m = from_masts_m(drop.positions_m, rules.masts_m[drop.cells], rules.shifts_m)
    return np.linalg.norm(ways_m, axis=-1).T.copy()


def shadowing_deviations_db(ways: Propagation, sighted: Array) -> Array:
    return np.where(sighted, ways.sighted_shadowing_db, ways.shadowing_db)


def _picked(weights: Array, luck: Array) -> Array:
    """The choice that a uniform number makes among weights (choices, ...)."""
    return (weights.cumsum(axis=0)[:-1] <= luck * weights.sum(axis=0)).sum(axis=0)


def _at(values: Array, choices: Array) -> Array:
    return np.take_along_axis(values, choices[None], axis=0)[0]


def _gains_by_ground_db(ways: Propagation, distances_m: Array, sighted: Array) -> tuple[Array, Array]:
    """The mean gains at each height that the ground may have, and its chances; both (height, ...)."""
    heights_m, chances = ground_chances(ways, distances_m)
    return np.array([mean_gain_db(ways, distances_m, sighted, height_m) for height_m in heights_m]), chances


def mean_gains_db(ways: Propagation, distances_m: Array, sighted: Array, ground_luck: Array) -> Array:
    """Without shadowing, at the height of the ground that the uniform numbers `ground_luck` pick."""
    means_db, chances = _gains_by_ground_db(ways, distances_m, sighted)
    return _at(means_db, _picked(chances, ground_luck)) if len(chances) > 1 else means_db[0]


def rescaled(drop: Drop, drawn_by: DropRules, rules: DropRules, salt: int = 0) -> Drop:
    """The drop that `rules` give with the luck of sight, ground and shadowing that it had by `drawn_by`.

    A `salt` tells apart episodes whose drops are equal.
    """
    before, ways = drawn_by.propagation, rules.propagation
    if (ways, rules.cell_radius_m) == (before, drawn_by.cell_radius_m):
        return drop
    rng = np.random.default_rng(zlib.crc32(drop.gains.tobytes(), salt))
    _, masts = np.unique(drop.cells, return_inverse=True)
    for_sight, for_choice, for_ground = rng.random((3, *drop.gains.shape))[:, masts]  # alike at a mast

    distances_m, was_sighted = _distances_m(drawn_by, drop), drop.line_of_sight
    chance = sight_probability(before, distances_m)
    sight_luck = np.where(was_sighted, for_sight * chance, chance + for_sight * (1 - chance))
    means_db, chances = _gains_by_ground_db(before, distances_m, was_sighted)
    shadows_db = 10 * np.log10(drop.gains) - means_db
    deviations_db = shadowing_deviations_db(before, was_sighted)
    # A link with no gain at all has infinite shadowing, whatever the ground.
    surprises = (shadows_db.clip(-1e3) / np.maximum(deviations_db, _LEAST_DEVIATION_DB)) ** 2 / 2
    ground = _picked(chances * np.exp(surprises.min(axis=0) - surprises), for_choice)  # by Bayes' rule
    ground_luck = _at(chances.cumsum(axis=0) - for_ground * chances, ground)

    moved = drop._replace(positions_m=drop.positions_m * (rules.cell_radius_m / drawn_by.cell_radius_m))
    distances_m, shadow_db = _distances_m(rules, moved), _at(shadows_db, ground)
    sighted = sight_luck < sight_probability(ways, distances_m)
    if before.shadowing_db:
        shadow_db *= shadowing_deviations_db(ways, sighted) / deviations_db
    gains_db = mean_gains_db(ways, distances_m, sighted, ground_luck) + shadow_db
    return moved._replace(gains=10 ** (gains_db / 10), line_of_sight=sighted)
