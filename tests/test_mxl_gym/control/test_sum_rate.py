"""The sum rate and its solvers, against their literal equations and a grid search."""

import itertools

import numpy as np
import pytest
from scipy.optimize import brentq

from helpers import assert_feasible, covariance, rayleigh
from literal import rates_nats
from mxl_gym import InputError
from mxl_gym.control import Objective, greedy_switching, oracle, ratio_ascent, sum_rate, wmmse


def scalar_links(frames, users, spread_db=10.0, seed=0):
    shape = (frames, users, users, 1, 1, 1)
    return rayleigh(*shape, seed=seed) * 10 ** (
        np.random.default_rng(seed).normal(spread_db, spread_db, shape) / 20
    )


def capped_sum(links, covariances, weights, cap_db=None):
    most = np.inf if cap_db is None else np.log1p(10 ** (cap_db / 10))
    by_subcarrier = [
        rates_nats(links[..., [k], :, :], covariances[..., [k], :, :]) for k in range(links.shape[-3])
    ]
    return np.minimum(by_subcarrier, most).sum(axis=0) @ weights


def literal_wmmse(links, max_power_w, weights, iterations):
    """Shi, Razaviyayn, Luo and He's table I, for one frame."""
    users, _, count, n, m = links.shape
    v = (
        np.sqrt(max_power_w / (count * m))[:, None, None, None]
        * np.ones((count, 1, 1))
        * np.eye(m, dtype=complex)
    )
    for _ in range(iterations):
        u, w = [], []
        for i in range(users):
            heard = np.eye(n) + sum(
                h @ own @ own.conj().mT @ h.conj().mT for h, own in zip(links[i], v, strict=True)
            )
            u.append(np.linalg.inv(heard) @ links[i, i] @ v[i])
            w.append(np.linalg.inv(np.eye(m) - u[i].conj().mT @ links[i, i] @ v[i]))
        for i in range(users):
            a = sum(
                weights[j] * links[j, i].conj().mT @ u[j] @ w[j] @ u[j].conj().mT @ links[j, i]
                for j in range(users)
            )
            b = weights[i] * links[i, i].conj().mT @ u[i] @ w[i]

            def excess_w(mu, a=a, b=b, limit_w=max_power_w[i]):
                return np.sum(np.abs(np.linalg.solve(a + mu * np.eye(m), b)) ** 2) - limit_w

            mu = 0.0 if excess_w(1e-12) <= 0 else brentq(excess_w, 1e-12, 1e6, xtol=1e-15)
            v[i] = np.linalg.solve(a + mu * np.eye(m), b)
    return v @ v.conj().mT


@pytest.mark.parametrize(
    "shape", [(3, 1, 1, 1), (21, 1, 1, 1), (3, 9, 1, 1), (3, 2, 2, 2), (4, 2, 1, 3), (2, 1, 3, 2)]
)
def test_wmmse_is_the_published_iteration(shape):
    users, rng = shape[0], np.random.default_rng(1)
    links = 2 * rayleigh(2, users, *shape) * 10 ** rng.normal(0, 0.5, (users, users, 1, 1, 1))
    weights, max_power_w = rng.uniform(0.5, 2, (2, users))
    for iterations in (1, 30):
        found = wmmse(links, max_power_w, weights, iterations=iterations)
        np.testing.assert_allclose(
            found[1], literal_wmmse(links[1], max_power_w, weights, iterations), atol=1e-7
        )


def test_wmmse_rises_and_keeps_to_a_mask():
    links, caps_w = 3 * rayleigh(4, 3, 3, 4, 2, 2), np.array([0.0, 0.1, 0.5, 2.0])
    ends = [wmmse(links, 1.0, caps_w=caps_w, iterations=count) for count in (1, 2, 5, 50)]
    assert (np.diff([rates_nats(links, end).sum(axis=1) for end in ends], axis=0) > 0).all()
    assert_feasible(ends[-1], 1.0, caps_w)


@pytest.mark.parametrize("caps_w", [None, [0.05, 0.2, 5.0]])
def test_wmmse_for_one_link_is_water_filling(caps_w):
    links = rayleigh(3, 1, 1, 3, 2, 4)
    best = oracle(links[:, 0, 0], Objective(1e9, 1e30), 2.0, caps_w)
    found = wmmse(links, 2.0, caps_w=caps_w, iterations=2000)
    np.testing.assert_allclose(found[:, 0], best.covariance, atol=1e-4)


@pytest.mark.parametrize(("users", "points"), [(2, 61), (3, 21)])
@pytest.mark.parametrize("cap_db", [None, 10.0])
def test_the_solvers_against_a_grid_search(users, points, cap_db):
    links, weights = scalar_links(40, users, 6.0), np.array([1.0, 1.3, 0.8])[:users]
    levels = np.append(0, np.geomspace(1e-2, 1, points - 1))
    grid = np.array(list(itertools.product(levels, repeat=users)))
    gains = np.abs(links[..., 0, 0, 0]) ** 2
    signals = np.einsum("tuu->tu", gains)[:, None] * grid
    sinrs = signals / (1 + grid @ gains.mT - signals)
    best = (np.log1p(np.minimum(sinrs, np.inf if cap_db is None else 10 ** (cap_db / 10))) @ weights).max(
        axis=1
    )

    def share(covariances):
        return capped_sum(links, covariances, weights, cap_db) / best

    shares = {
        "wmmse": share(wmmse(links, 1.0, weights, starts=60, iterations=500, sinr_cap_db=cap_db)),
        "ratio": share(ratio_ascent(links, 1.0, weights, starts=60, sinr_cap_db=cap_db)),
        "greedy": share(greedy_switching(links, np.ones((users, 1, 1, 1)), weights, cap_db)),
    }
    assert max(own.max() for own in shares.values()) < (1.03 if cap_db else 1.002)  # the grid is coarse
    assert shares["ratio"].mean() > 0.995
    assert shares["greedy"].mean() > (0.9 if cap_db else 0.98)
    if cap_db is None:
        assert shares["wmmse"].min() > 0.999
        assert share(wmmse(links, 1.0, weights)).mean() < shares["wmmse"].mean()


@pytest.mark.parametrize("cap_db", [None, 12.0])
def test_ratio_ascent_is_its_literal_recursion(cap_db):
    links, weights = scalar_links(1, 19), np.linspace(0.5, 2, 19)
    gains, cap = np.abs(links[0, ..., 0, 0, 0]) ** 2, np.inf if cap_db is None else 10 ** (cap_db / 10)
    own, cross = np.diag(gains), gains - np.diag(np.diag(gains))
    powers_w, charged = np.full(19, 0.02), np.ones(19)
    met_w = []
    for _ in range(15):
        noises = 1 + cross @ powers_w
        received = noises + own * powers_w
        ratios = weights * own / received / ((charged * weights * (1 / noises - 1 / received)) @ cross)
        wanted_w, capped_w = np.minimum(powers_w * ratios, 2.0), cap * noises / own
        powers_w = np.minimum(wanted_w, capped_w)
        charged = (charged + np.where(capped_w < wanted_w, np.minimum(1 / ratios, 1), 1)) / 2
        met_w.append(powers_w)
    sums = capped_sum(links, np.reshape(met_w, (15, 19, 1, 1, 1)), weights, cap_db)
    found = ratio_ascent(links, 2.0, weights, iterations=15, sinr_cap_db=cap_db)
    np.testing.assert_allclose(found.real.ravel(), met_w[sums.argmax()], rtol=1e-6, atol=1e-12)
    assert cap_db is None or (charged < 1).any()


@pytest.mark.parametrize(
    ("shape", "cap_db"),
    [((18, 1, 1, 1), None), ((9, 1, 1, 1), 8.0), ((5, 2, 2, 2), None), ((5, 3, 1, 2), 3.0)],
)
def test_greedy_is_its_literal_search(shape, cap_db):
    users, count, _, m = shape
    links = rayleigh(3, users, *shape) * 10 ** np.random.default_rng(0).normal(
        0, 0.6, (3, users, users, 1, 1, 1)
    )
    weights, sent = (
        np.linspace(1, 2, users),
        np.array([covariance(count, m, 2.0, seed=u) for u in range(users)]),
    )
    for frame, found in zip(links, greedy_switching(links, sent, weights, cap_db), strict=True):
        is_on, total = np.zeros(users, bool), 0.0
        while True:
            tried = is_on ^ np.eye(users, dtype=bool)
            totals = capped_sum(frame, tried[..., None, None, None] * sent, weights, cap_db)
            if totals.max() <= total + 1e-9:
                break
            is_on, total = tried[totals.argmax()], totals.max()
        np.testing.assert_array_equal(found, is_on[:, None, None, None] * sent)


@pytest.mark.parametrize(
    ("shape", "cap_db"),
    [
        ((4, 1, 1, 1), None),
        ((4, 1, 1, 1), -5.0),
        ((3, 2, 2, 2), None),
        ((3, 3, 2, 1), -3.0),
        ((3, 3, 1, 2), -3.0),
    ],
)
def test_the_gradient_is_the_slope_of_the_sum(shape, cap_db):
    users, count, _, m = shape
    links, weights = rayleigh(6, users, *shape), np.linspace(1, 2, users)
    played, change = (
        np.array([covariance(count, m, 3.0, seed=u + shift) for u in range(users)]) for shift in (0, 9)
    )
    change *= np.arange(users)[:, None, None, None] - 1
    found = sum_rate(links, played, weights, cap_db)
    after, before = (capped_sum(links, played + step * change, weights, cap_db) for step in (1e-6, -1e-6))
    np.testing.assert_allclose(found.nats, capped_sum(links, played, weights, cap_db))
    slope = np.einsum("tukij,ukji->t", found.benefit - found.harm, change).real
    np.testing.assert_allclose(slope, (after - before) / 2e-6, atol=1e-7)
    assert cap_db is None or (found.nats < sum_rate(links, played, weights).nats).any()


@pytest.mark.parametrize("shape", [(20, 1, 1, 1), (3, 2, 2, 2)])
@pytest.mark.parametrize("scale", [0.0, 1e-20, 1e8])
def test_extreme_links_and_zero_weights_give_feasible_answers(shape, scale):
    links, weights = scale * rayleigh(2, shape[0], *shape), np.arange(shape[0]) % 2
    links[:, 1, 1] = 0
    for solve in (wmmse, ratio_ascent)[: 1 + (shape[1] == 1)]:
        found = solve(links, 1.0, weights, starts=2)
        assert_feasible(found, 1.0)
        assert np.abs(found[:, :2]).max() < 1e-30


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: wmmse(rayleigh(1, 2, 3, 1, 1, 1), 1.0), "as many receivers as transmitters"),
        (lambda: wmmse(rayleigh(1, 2, 2, 1, 1, 1), 1.0, [1, -1]), "weights must be at least 0"),
        (lambda: wmmse(rayleigh(1, 2, 2, 1, 1, 1), [1, 1, 1]), "max_power_w must be one number or 2"),
        (lambda: wmmse(rayleigh(1, 2, 2, 1, 1, 1), 1.0, iterations=0), "iterations = 0"),
        (lambda: wmmse(rayleigh(1, 2, 2, 2, 1, 1), 1.0, caps_w=np.ones((3, 2))), "caps_w must have shape"),
        (lambda: wmmse(rayleigh(1, 2, 2, 1, 2, 2), 1.0, sinr_cap_db=30), "MIMO link has no single SINR"),
        (lambda: wmmse(np.full((9, 20, 20, 1, 1, 1), np.nan), 1.0), "links holds NaN"),
        (lambda: ratio_ascent(rayleigh(1, 2, 2, 2, 1, 1), 1.0), "one antenna at each end and one subcarrier"),
        (lambda: sum_rate(rayleigh(1, 2, 2, 1, 1, 1), np.ones((3, 1, 1, 1))), "do not fit links"),
    ],
)
def test_a_bad_argument_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
