"""Prices, priced water-filling and the team's local optimum, against slow and generic methods."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import minimize

import literal
from helpers import assert_feasible, covariance, rayleigh
from literal import rates_nats, wmmse_round
from mxl_gym.control import Objective, coordinate, interference_prices, priced_water_fill


def network(users, count, n, m, seed, cross=0.4):
    strengths = np.where(np.eye(users), 3.0, 3.0 * cross)
    return strengths[..., None, None, None] * rayleigh(users, users, count, n, m, seed=seed)


@pytest.mark.parametrize(("n", "m"), [(2, 2), (1, 3), (3, 2)])
def test_a_price_is_minus_the_slope_of_the_others_weighted_rates(n, m):
    links, costs, noise = network(3, 9, n, m, 0), np.array([0.5, 2.0, 1.0]), [1.0, 3.0, 1.0]
    played = np.array([covariance(9, m, 4.0, seed=u) for u in range(3)])
    prices = interference_prices(links[None], played, costs, noise)[0]
    for u in range(3):
        nudge, own = 1e-6 * covariance(9, m, 1.0, seed=7 + u), (np.arange(3) == u)[:, None, None, None]
        changes = rates_nats(links, played + own * nudge, noise) - rates_nats(
            links, played - own * nudge, noise
        )
        harm = -np.delete(costs * changes, u).sum() / 2
        assert np.einsum("kij,kji->", prices[u], nudge).real == pytest.approx(harm, rel=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning:cvxpy")
@pytest.mark.parametrize(
    ("utility", "tolerance", "max_w", "caps_w"),
    [
        ("target", 50.0, 99.0, None),
        ("target", 0.4, 99.0, None),
        ("target", 50.0, 0.4, None),
        ("target", 50.0, 99.0, [0.05, 9.0, 0.0]),
        ("linear", 4.0, 1.0, [0.2, 9.0, 0.3]),
        ("log", 3.0, 99.0, None),
    ],
)
def test_priced_water_filling_is_the_convex_optimum(utility, tolerance, max_w, caps_w):
    channel, metric = 3 * rayleigh(3, 3, 2), np.eye(2) + covariance(3, 2, 20.0, rank=1)
    objective = Objective(7.0, tolerance, utility)
    played = priced_water_fill(channel.conj().mT @ channel, metric, objective, max_w, caps_w)
    assert_feasible(played, max_w, caps_w)
    ours = (
        np.einsum("kij,kji->", metric, played).real
        - objective(rates_nats(channel[None, None], played[None]))[0]
    )
    blocks, _, limits = literal.feasible_variables(3, 2, max_w)
    limits += [cp.real(cp.trace(q)) <= cap for q, cap in zip(blocks, caps_w or (), strict=False)]
    rate = sum(literal.log_det(np.eye(3) + h @ q @ h.conj().T) for h, q in zip(channel, blocks, strict=True))
    worth = {"target": -cp.pos(7 - rate), "linear": rate, "log": 7 * cp.log(1 + rate / 7)}[utility]
    cost = sum(cp.real(cp.trace(c @ q)) for c, q in zip(metric, blocks, strict=True))
    assert ours[0] == pytest.approx(literal.minimum(cost - tolerance * worth, limits), rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "max_w"), [(0, 9.0), (1, 9.0), (2, 0.25)])
def test_the_local_optimum_is_as_good_as_a_generic_solvers_best_of_many_starts(seed, max_w):
    links, nominal_w, tolerance, target = network(2, 2, 2, 2, seed), np.array([1.0, 0.4]), 1.5, 4.0

    def parts(x):
        roots = x[2:].view(complex).reshape(2, 2, 2, 2)
        played = roots @ roots.conj().mT
        return x[:2], np.einsum("ukii->u", played).real, played

    def margins(x):
        shortfalls, powers_w, played = parts(np.ascontiguousarray(x))
        return np.r_[rates_nats(links, played) + shortfalls - target, shortfalls, max_w - powers_w]

    def score(x):
        shortfalls, powers_w, _ = parts(np.ascontiguousarray(x))
        return ((powers_w + tolerance * shortfalls) / nominal_w).sum()

    starts = 0.2 * np.random.default_rng(seed).standard_normal((8, 34))
    tries = [minimize(score, x, method="SLSQP", constraints={"type": "ineq", "fun": margins}) for x in starts]
    best = min(found.fun for found in tries if margins(found.x).min() > -1e-5)
    ours = coordinate(links[None], Objective(target, tolerance), nominal_w, max_w)
    np.testing.assert_allclose(ours.rate_nats[0], rates_nats(links, ours.covariances[0]))
    assert_feasible(ours.covariances, max_w)
    assert (ours.loss / nominal_w).sum() == pytest.approx(best, rel=5e-3)


@pytest.mark.parametrize("seed", range(3))
def test_under_the_linear_utility_it_reaches_what_wmmse_does(seed):
    links, nominal_w, tolerance = network(3, 4, 2, 2, seed, cross=0.2), np.array([1.0, 0.5, 2.0]), 0.4
    precoders = 0.1 * np.tile(np.eye(2, dtype=complex), (3, 4, 1, 1))
    for _ in range(400):
        precoders = wmmse_round(links, precoders, tolerance / nominal_w, 1 / nominal_w)
    theirs = precoders @ precoders.conj().mT
    loss = np.einsum("ukii->u", theirs).real - tolerance * rates_nats(links, theirs)
    ours = coordinate(links[None], Objective(1.0, tolerance, "linear"), nominal_w, 1e3, accuracy=1e-7)
    assert (ours.loss / nominal_w).sum() == pytest.approx((loss / nominal_w).sum(), rel=1e-3)
