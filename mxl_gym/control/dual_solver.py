"""The dual-link solver of the weighted sum rate: its starts, its steps and its arguments."""

import math

import numpy as np
from numpy.typing import ArrayLike

from mxl_gym.compiled import packs
from mxl_gym.control import checks
from mxl_gym.control.ascent import MOST_ITERATIONS, MOST_STARTS
from mxl_gym.control.dual_iteration import EXPONENT, HARM, MOMENTUM, NOISE, TINY, Constants, Work, solve_all
from mxl_gym.control.stations import Stations
from mxl_gym.control.weighted_sum import Limits, Problem
from mxl_gym.errors import InputError
from mxl_gym.support.arrays import Array
from mxl_gym.support.limits import require_memory
from mxl_gym.support.validation import whole_number

# These were chosen on validation seeds.
_MOMENTA, _EXPONENT = (0.5, 1.1), 1.2  # short and long steps in turn, as the learned layers take them
_FIRST_HARM, _RISING_SHARE = 0.6, 0.6  # the harm counts in full only after this share of a start's iterations
_ITERATIONS_A_START = 20
_LOUDNESS_UNDER_A_CAP = 0.01  # or strong links silence the weak before they have found their caps
_LOUDNESS_EXPONENT = 4  # many optima silence some links, so most random starts have some all but silent


def _starting_points(problem: Problem, limits: Limits, starts: int, seed: int) -> tuple[Array, Array]:
    """The filters and the powers of each start, as blocks. The random ones are the same in every frame."""
    _, users, count, n, m = problem.sizes
    streams = min(n, m)
    require_memory(
        64 * starts * users * (count + packs.LANES) * streams * n,
        f"an ascent from {starts} starts",
        "give fewer starts or iterations",
    )
    # Each start's numbers lie together, so more starts only add to fewer.
    luck = np.random.default_rng(seed).random((starts, users, count, streams, n, 2))
    luck[0, ..., 0] = np.outer(np.arange(streams), np.arange(n)) / n  # full rank on any first antennas
    loudness = luck[..., :1, :1, 1] ** _LOUDNESS_EXPONENT
    loudness[0] = 1.0
    if problem.sinr_cap < math.inf:
        loudness *= _LOUDNESS_UNDER_A_CAP
    filters = np.exp(2j * np.pi * luck[..., 0]) / math.sqrt(n)
    return packs.to_blocks(filters), packs.to_blocks(loudness * limits.even_w[..., None, None])


def _plain_steps(iterations: int) -> Array:
    steps = np.ones((iterations, NOISE + 1))
    steps[:, MOMENTUM], steps[:, EXPONENT] = np.resize(_MOMENTA, iterations), _EXPONENT
    return steps


def dual_link_steps(iterations: int) -> Array:
    """The table (`iterations`, 4) that `dual_link` follows from a start.

    Its columns are the momentum, the exponent of mu's update, and the factors on the harm in B and on the
    noise in W. The harm does not count in full at first, or links would be silenced before their beams have
    turned.
    """
    steps = _plain_steps(whole_number("iterations", iterations, MOST_ITERATIONS))
    rising = round(_RISING_SHARE * iterations)
    steps[:rising, HARM] = np.linspace(_FIRST_HARM, 1.0, rising, endpoint=False)
    return steps


def _checked_steps(steps: ArrayLike, frames: int) -> Array:
    table = np.array(
        checks.finite("steps", steps, ("...", "iterations", "four"), real=True), float, order="C"
    )
    if table.shape[-1] != NOISE + 1 or table.shape[:-2] not in ((), (frames,)):
        raise InputError(
            f"steps must have shape (iterations, 4) or ({frames}, iterations, 4), not {table.shape}"
        )
    if (table[..., HARM:] <= 0).any() or np.abs(table).max() > 1e6 or np.abs(table[..., EXPONENT]).max() > 2:
        raise InputError("steps must have exponents from -2 to 2, positive factors, and nothing over 1e6")
    return table.reshape(-1, *table.shape[-2:])


def dual_link(
    links: ArrayLike,
    max_power_w: ArrayLike,
    weights: ArrayLike = 1.0,
    caps_w: ArrayLike | None = None,
    *,
    iterations: int = 100,
    starts: int | None = None,
    steps: ArrayLike | None = None,
    sinr_cap_db: float | None = None,
    seed: int = 0,
    stations: Stations | None = None,
) -> Array:
    r"""The dual-link iteration of Li and Liu, with momentum and restarts.

    On each subcarrier, with C the cross links:

    .. math::

        D_u = w_u \big[W_u^{-1} - (W_u + H_u Q_u H_u^H)^{-1}\big], \qquad W_u = I + \sum C Q C^H

        Q_u = w_u \big[B_u^{-1} - (B_u + H_u^H D_u H_u)^{-1}\big], \qquad B_u = \mu_u I + \sum C^H D C

    Then :math:`\mu` follows tr Q over its limit, and Q is scaled into the limits. It has the
    fixed points of `wmmse`, but does not creep at a high SINR. The first start is from the beams that leak
    least, and the others are random. The last iterations go on from the best start of each subcarrier.

    Args:
        links: H, (T, receiver, transmitter, K, N, M) at a noise power of 1.
        max_power_w: the limits, one number or (U,).
        weights: w, one number or (U,).
        caps_w: the spectral masks, (K,) or (U, K).
        iterations: in all. Several starts, and the last iterations, each get an equal share.
        starts: how many; by default as many as leave each 20 iterations.
        steps: a table like `dual_link_steps`, or one for each frame. It takes the place of `iterations` and
            `starts`, and is followed from the first start alone.
        sinr_cap_db: above this SINR a subcarrier's rate grows no further; not for MIMO links. Under it,
            there is no momentum.
        seed: of the random starts.
        stations: the seat's, if they serve several connections. Each keeps to its power.

    Returns:
        The covariances with the highest weighted sum rate among all its steps, (T, U, K, M, M) in W.
    """
    problem = Problem.of(links, weights, sinr_cap_db, stations)
    limits, (frames, users, count, n, m) = Limits.of(problem, max_power_w, caps_w, stations), problem.sizes
    iterations = whole_number("iterations", iterations, MOST_ITERATIONS)
    seed = whole_number("seed", seed, 2**64, least=0)
    if starts is None:
        starts = min(max(iterations // _ITERATIONS_A_START - 1, 1), MOST_STARTS)
    starts = whole_number("starts", starts, MOST_STARTS) if steps is None else 1
    each = iterations if starts == 1 else iterations // (starts + 1)
    if not each:
        raise InputError(f"{iterations} iterations are too few for {starts} starts")
    given = Constants(
        problem.weights,
        problem.sinr_cap,
        np.maximum(limits.max_power_w, TINY),
        packs.to_blocks(1 / np.maximum(limits.caps_w, TINY)[..., None, None]),
        np.full(problem.links.shape[2], math.inf if stations is None else float(stations.power_w)),
        count * min(n, m) / np.maximum(limits.even_w.sum(axis=1), TINY),
        *_starting_points(problem, limits, starts, seed),
        steps=dual_link_steps(each)[None] if steps is None else _checked_steps(steps, frames),
        last_steps=_plain_steps(iterations - starts * each),
    )
    out = np.zeros((frames, users, count, m, m), complex)
    solve_all(problem.links, problem.sharing, given, Work.allocate(problem), out)
    return out
