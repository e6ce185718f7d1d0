"""Drops that are admitted on the powers of their real equilibrium, and not on their nominal ones.

Few drops would pass by chance. But a connection's equilibrium power over its nominal power depends mostly
on its own fading. So the fading is kept, that ratio is measured, and the drop is drawn again with each
connection's window of nominal powers moved by it. With many connections, hardly any new drop fits as a
whole, so only those outside the window are placed anew.
"""

from collections.abc import Callable

import numpy as np

from mxl_gym.control.equilibrium import Equilibrium
from mxl_gym.errors import InputError
from mxl_gym.radio.drop import Drop
from mxl_gym.radio.drops import WHOLE_DROP_CONNECTIONS, DropRules, draw_drop, with_strays_moved
from mxl_gym.support.arrays import Array

_MOST_TRIES = 40
_NARROWING = 0.04  # of the window from either side with each try, since many connections rarely all fit
_MOST_NARROWING = 0.4
_MOST_ROUNDS = 100
_AIM_NARROWING = 0.2  # a stray is placed well inside, so that its neighbours' moves do not push it out

Measure = Callable[[Drop], Equilibrium]
Admitted = tuple[Drop, Equilibrium]


def admitted_drop(rules: DropRules, rng: np.random.Generator, measure: Measure) -> Admitted | None:
    """A drop whose equilibrium powers all lie in the window of `rules`, or None if this fading has none.

    Args:
        rules: `least_power_w` and `most_power_w` are the window.
        rng: draws the drops.
        measure: a drop's equilibrium, (U,), always on the same fading.
    """
    search = _whole_drops if len(rules.demands) <= WHOLE_DROP_CONNECTIONS else _one_at_a_time
    return search(rules, rng, measure)


def _strays(rules: DropRules, powers_w: Array) -> Array:
    """A connection at its maximum has not met its target, even if the window reaches that far."""
    return (powers_w < rules.least_power_w) | (powers_w >= rules.most_power_w * (1 - 1e-9))


def _one_at_a_time(rules: DropRules, rng: np.random.Generator, measure: Measure) -> Admitted | None:
    margin = (rules.most_power_w / rules.least_power_w) ** _AIM_NARROWING
    drop: Drop | None = draw_drop(rules, rng, admit=False)
    for _ in range(_MOST_ROUNDS):
        if drop is None:
            break
        found = measure(drop)
        if not (strays := _strays(rules, found.power_w)).any():
            return drop, found
        drop = with_strays_moved(rules, drop, found.power_w, strays, margin, rng)
    return None


def _whole_drops(rules: DropRules, rng: np.random.Generator, measure: Measure) -> Admitted | None:
    least_w, most_w = rules.least_power_w, rules.most_power_w
    ratios: Array = np.ones(len(least_w))
    for attempt in range(_MOST_TRIES):
        margin = (most_w / least_w) ** min(_NARROWING * max(attempt - 1, 0), _MOST_NARROWING)
        moved = rules._replace(least_power_w=least_w * margin / ratios, most_power_w=most_w / margin / ratios)
        try:
            drop = draw_drop(moved, rng, admit=True)
        except InputError:
            return None
        found = measure(drop)
        if not _strays(rules, found.power_w).any():
            return drop, found
        ratios = np.maximum(found.power_w / drop.nominal_power_w, 1e-6)
    return None
