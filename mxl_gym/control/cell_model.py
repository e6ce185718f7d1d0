"""What the stations of the cells task expect of a choice of powers, and the classical ways to choose them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mxl_gym.compiled import packs
from mxl_gym.compiled.jit import inlined, kernel
from mxl_gym.compiled.packs import LANES, load, minimum, reciprocal, repeated, store, where_above
from mxl_gym.control import checks
from mxl_gym.control.cell_search import (
    Scratch,
    Served,
    copy_powers,
    fill_with_prices,
    gather_served,
    price_of,
    switch_in_turn,
    try_all_patterns,
)
from mxl_gym.control.scheduling import Gains, Picks, padded_count, pick_users
from mxl_gym.control.stations import Stations
from mxl_gym.errors import InputError
from mxl_gym.support.arrays import Array
from mxl_gym.support.validation import whole_number

_MOST_ROUNDS = 1_000_000
_SWEEPS_A_START = 4  # about so many, each of which tries S patterns
_START_DENSITY = 0.4  # the share of stations that send in a random start
_LEAST_SHARE = 1e-6  # of the even power: a silent station picks the user that would gain most from so little


class Schedule(NamedTuple):
    """Whom each of S stations serves on each of K subbands in T frames, and to what effect.

    Attributes:
        users: (T, S, K), and -1 at a station that has no user with a weight over 0.
        sinrs: (T, S, K), that user's, as a ratio.
        weighted_nats: (T, S, K), its weighted rate.
        benefits: (T, S, K), its slope by the station's own power, in 1/W.
        prices: (T, S, K), what the other stations' users lose by one more W from this station.
    """

    users: Array
    sinrs: Array
    weighted_nats: Array
    benefits: Array
    prices: Array


@inlined
def _frame(gains: Gains, frame: int) -> Gains:
    return Gains(
        gains.direct[frame], gains.cross[frame], gains.weights[frame], gains.station_of, gains.sinr_cap
    )


@kernel
def _schedule_all(gains: Gains, powers_w: Array, least_w: float, work: Scratch, out: Array) -> None:
    """`out` is (the fields of `Schedule`, T, S, K)."""
    picks, served, cap = work.picks, work.served, gains.sinr_cap
    for frame in range(len(powers_w)):
        own_gains, own_w = _frame(gains, frame), powers_w[frame]
        pick_users(own_gains, own_w, least_w, picks)
        gather_served(own_gains, picks, served)
        for station in range(len(own_w)):
            for k in range(0, own_w.shape[1], LANES):
                weight = load(served.weights[station], k)
                gain = load(served.direct[station], k) * reciprocal(load(picks.noises[station], k))
                sinr = gain * load(own_w[station], k)
                benefit = where_above(sinr, cap, 0.0, weight * gain * reciprocal(sinr + 1.0))
                store(out[0, frame, station], k, load(picks.users[station], k))
                store(out[1, frame, station], k, sinr)
                store(out[2, frame, station], k, weight * packs.log(minimum(sinr, cap) + 1.0))
                store(out[3, frame, station], k, benefit)
                store(out[4, frame, station], k, price_of(served, picks.noises, own_w, cap, station, k))


@kernel
def _try_all(gains: Gains, even_w: float, work: Scratch, out: Array) -> None:
    for frame in range(len(out)):
        for k in range(0, out.shape[2], LANES):
            try_all_patterns(_frame(gains, frame), even_w, k, work, out[frame])


@kernel
def _switch_all(gains: Gains, even_w: float, starts: Array, work: Scratch, out: Array) -> None:
    """`starts` marks who sends in each, (starts, S)."""
    for frame in range(len(out)):
        for k in range(0, out.shape[2], LANES):
            best = repeated(-1.0)
            for start in starts:
                for station in range(len(start)):
                    store(work.powers_w[station], k, repeated(even_w if start[station] else 0.0))
                value = switch_in_turn(_frame(gains, frame), even_w, k, work)
                for station in range(len(start)):
                    found_w, kept_w = load(work.powers_w[station], k), load(out[frame, station], k)
                    store(out[frame, station], k, where_above(value, best, found_w, kept_w))
                best = packs.maximum(value, best)


@kernel
def _fill_all(
    gains: Gains, budget_w: float, least_w: float, iterations: int, starts_w: Array, work: Scratch, out: Array
) -> None:
    """`starts_w` is (starts, T, S, K)."""
    for frame in range(len(out)):
        best = -1.0
        for start_w in starts_w:
            copy_powers(start_w[frame], work.powers_w)
            best = fill_with_prices(
                _frame(gains, frame), budget_w, least_w, iterations, best, work, out[frame]
            )


def _padded(values: Array) -> Array:
    """A copy in doubles, with whole packs on its last axis."""
    count = values.shape[-1]
    padded = np.empty((*values.shape[:-1], padded_count(count)))
    padded[..., :count], padded[..., count:] = values, 0.0
    return padded


class CellModel:
    r"""T frames of a downlink in which each station serves one user on each subband.

    The aim is the sum over the stations s and the subbands k of

    .. math::

        \max_{u \text{ of } s} \; w_u \log\Big(1 + \min\Big(\frac{g_{usk} \, p_{sk}}
        {1 + \sum_{r \ne s} g_{urk} \, p_{rk}}, \text{cap}\Big)\Big)

    With each weight the inverse of its user's throughput so far, that is proportional fairness.

    Args:
        gains: g, (T, U, S, K), over the noise, in 1/W.
        weights: w, (T, U).
        stations: of a downlink, with a `power_w`.
        sinr_cap: above this SINR a rate grows no further. It is a ratio, and not in dB.

    Attributes:
        even_w: a station's power over K.
    """

    def __init__(
        self, gains: ArrayLike, weights: ArrayLike, stations: Stations, sinr_cap: float = math.inf
    ) -> None:
        gains = checks.shaped("gains", checks.amounts("gains", gains), ("T", "U", "S", "K"))
        weights = checks.shaped("weights", checks.amounts("weights", weights), ("T", "U"))
        if not (isinstance(stations, Stations) and stations.has_budget):
            raise InputError("stations must be those of a downlink, with a power_w")
        stations.require_fixed()
        frames, users, count, subbands = gains.shape
        if (users, count) != (len(stations.of), stations.count) or weights.shape != (frames, users):
            raise InputError(
                f"gains {gains.shape} and weights {weights.shape} do not fit {len(stations.of)} users of "
                f"{stations.count} stations"
            )
        cross, station_of = _padded(gains), np.array(stations.of, np.intp)
        direct = np.ascontiguousarray(cross[:, np.arange(users), station_of])
        cross[:, np.arange(users), station_of] = 0.0
        cap = float(checks.amounts("sinr_cap", sinr_cap, positive=True, unbounded=True))
        self._gains = Gains(direct, cross, np.array(weights, float, order="C"), station_of, cap)
        self._shape, self._budget_w = (frames, count, subbands), float(stations.power_w)
        self.even_w, width = self._budget_w / subbands, cross.shape[-1]
        self._work = Scratch(
            Picks.allocate(count, subbands),
            Served(np.zeros((count, width)), np.zeros((count, width)), np.zeros((count, count, width))),
            noises=np.zeros((users, LANES)),
            values=np.zeros((count, LANES)),
            powers_w=np.zeros((count, width)),
            prices=np.zeros(width),
        )

    def _powers_w(self, powers_w: ArrayLike) -> Array:
        checked = np.asarray(checks.amounts("powers_w", powers_w))
        if checked.shape != self._shape:
            raise InputError(f"powers_w must have shape {self._shape}, not {checked.shape}")
        return _padded(checked)

    def schedule(self, powers_w: ArrayLike) -> Schedule:
        """Pick the users for these `powers_w`, (T, S, K)."""
        padded_w = self._powers_w(powers_w)
        out = np.empty((len(Schedule._fields), *padded_w.shape))
        _schedule_all(self._gains, padded_w, _LEAST_SHARE * self.even_w, self._work, out)
        users, *effects = out[..., : self._shape[-1]]
        return Schedule(users.astype(np.intp), *effects)

    def best_switching(self, starts: int = 5) -> Array:
        """The best on/off pattern that it finds for each subband, as powers (T, S, K) of `even_w` or 0.

        From each of so many `starts`, it switches one station after another while that helps. In the first
        all send, and the others are random. It tries all patterns instead where that costs no more.
        """
        (frames, count, subbands), starts = self._shape, whole_number("starts", starts, _MOST_ROUNDS)
        powers_w = np.zeros((frames, count, padded_count(subbands)))
        if 2**count <= _SWEEPS_A_START * starts * count:
            _try_all(self._gains, self.even_w, self._work, powers_w)
        else:
            sending = np.random.default_rng(0).random((starts, count)) < _START_DENSITY
            sending[0] = True
            _switch_all(self._gains, self.even_w, sending, self._work, powers_w)
        return powers_w[..., :subbands]

    def priced_filling(self, starts_w: Sequence[ArrayLike], iterations: int = 10) -> Array:
        r"""The best powers (T, S, K) that it meets in so many `iterations` from each of `starts_w`.

        An iteration picks the users anew. Then each station in turn fills water against its prices:

        .. math::

            p_{sk} = \Big[\frac{w}{\lambda_s + \text{price}_{sk}} - \frac{\text{noise}}{g}\Big]_+

        :math:`\lambda_s` keeps it to its budget.
        """
        if not isinstance(starts_w, list | tuple) or not starts_w:
            raise InputError("starts_w must be a list of one or more arrays of powers")
        padded_w = np.array([self._powers_w(start_w) for start_w in starts_w])
        if padded_w.sum(axis=-1).max() > self._budget_w * (1 + checks.ROUNDING):
            raise InputError(f"starts_w must keep to each station's budget of {self._budget_w:.6g} W")
        best_w = np.empty_like(padded_w[0])
        iterations = whole_number("iterations", iterations, _MOST_ROUNDS, least=0)
        _fill_all(
            self._gains, self._budget_w, _LEAST_SHARE * self.even_w, iterations, padded_w, self._work, best_w
        )
        return best_w[..., : self._shape[-1]]
