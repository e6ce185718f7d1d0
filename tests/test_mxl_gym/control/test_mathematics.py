"""Rate, gradient, projections and comparators against literal formulas and CVXPY."""

import cvxpy as cp
import numpy as np
import pytest

import literal
import mxl_agents
from helpers import assert_feasible, covariance, hermitian, make, rayleigh
from mxl_gym import InputError, Utility
from mxl_gym.control import (
    Objective,
    barrier,
    best_fixed,
    best_fixed_of_episodes,
    loss_and_gradient,
    mode_powers,
    mxl_covariance,
    oracle,
    project_euclidean,
    rate_and_gradient,
)
from mxl_gym.control.hermitian import spectrum

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:cvxpy")
SHAPES = {"1x1": (1, 1, 1), "2x2": (2, 2, 2), "4x2": (4, 2, 2), "2x4": (2, 4, 2), "rank-1": (3, 3, 1)}
SQUARE_ROOT = Utility(lambda r: np.sqrt(1 + r), lambda r: 0.5 / np.sqrt(1 + r))
COSTS = {
    "target": lambda r: 0.8 * cp.pos(5.0 - r),
    "linear": lambda r: -0.8 * r,
    "log": lambda r: -0.8 * 5.0 * cp.log1p(r / 5.0),
    SQUARE_ROOT: lambda r: -cp.sqrt(1 + r),
}


def channels(name, frames, count):
    n, m, rank = SHAPES[name]
    return 2 * rayleigh(frames, count, n, rank) @ rayleigh(frames, count, rank, m, seed=1)


@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.parametrize("utility", COSTS)
def test_gradient_matches_finite_differences(name, utility):
    channel, objective = channels(name, 1, 11)[0], Objective(500.0, 0.8, utility)
    q, direction = covariance(11, channel.shape[-1], 5.0), hermitian(11, channel.shape[-1], seed=2)
    assert rate_and_gradient(channel, q)[0] == pytest.approx(literal.rate(channel, q), rel=1e-12)
    above, below = (loss_and_gradient(channel, q + step * direction, objective)[0] for step in (1e-6, -1e-6))
    gradient = loss_and_gradient(channel, q, objective)[1]
    assert np.vdot(gradient, direction).real == pytest.approx((above - below) / 2e-6, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "utility", "max_power_w", "caps_w"),
    [(name, "target", 4.0, None) for name in SHAPES]
    + [("2x2", utility, 4.0, None) for utility in list(COSTS)[1:]]
    + [("2x2", "target", 0.3, None), ("2x2", "target", 4.0, [0.05, 2.0]), ("2x2", "linear", 1.0, [0.0, 2.0])],
)
def test_comparators_match_cvxpy(name, utility, max_power_w, caps_w):
    frames, objective = channels(name, 3, 2), Objective(5.0, 0.8, utility)
    caps = None if caps_w is None else np.array(caps_w)
    first, fixed = (
        oracle(frames[0], objective, max_power_w, caps),
        best_fixed(frames, objective, max_power_w, caps),
    )
    assert first.loss == pytest.approx(
        literal.best_fixed_loss(frames[:1], COSTS[utility], max_power_w, caps), abs=2e-5
    )
    truth = literal.best_fixed_loss(frames, COSTS[utility], max_power_w, caps)
    assert fixed.loss - fixed.gap - 2e-5 <= truth <= fixed.loss + 2e-5
    assert fixed.gap < 1e-3
    assert fixed.loss == pytest.approx(loss_and_gradient(frames, fixed.covariance, objective)[0].mean())
    assert_feasible(np.array([first.covariance, fixed.covariance]), max_power_w, caps)


@pytest.mark.parametrize("caps_w", [None, np.array([0.3, 0.0, 2.0])])
@pytest.mark.parametrize("utility", ["target", "log"])
def test_episodes_that_are_solved_together_get_what_each_gets_alone(utility, caps_w):
    """They need different numbers of steps, and in one it is best to send nothing."""
    episodes = rayleigh(5, 12, 3, 2, 2) * np.reshape([2.0, 1e-3, 30.0, 1.0, 4.0], (-1, 1, 1, 1, 1))
    targets_nats = np.random.default_rng(0).uniform(2, 6, (5, 12))
    together = best_fixed_of_episodes(episodes, Objective(targets_nats, 0.8, utility), 4.0, caps_w)
    for found, frames, own_nats in zip(together, episodes, targets_nats, strict=True):
        alone = best_fixed(frames, Objective(own_nats, 0.8, utility), 4.0, caps_w)
        np.testing.assert_equal(tuple(found), tuple(alone))
        assert found.gap <= 1e-3 * abs(found.loss)
    assert [found.covariance.any() for found in together] == [True, False, True, True, True]


def test_water_filling_without_a_mask_is_that_under_one_that_never_binds():
    rng = np.random.default_rng(0)
    gains = 10 ** rng.uniform(-3, 3, (300, 3, 2)) * (rng.random((300, 3, 2)) < 0.7)
    objective = Objective(rng.uniform(0, 20, 300), 10 ** rng.uniform(-2, 2, 300))
    most_w = 10 ** rng.uniform(-1, 2, 300)
    free, masked = (mode_powers(gains, objective, most_w, caps_w) for caps_w in (None, 1e3))
    np.testing.assert_allclose(free, masked, atol=1e-10)
    assert 50 < np.isclose(free.sum(axis=(1, 2)), most_w).sum() < 250


@pytest.mark.parametrize("caps_w", [None, np.array([0.2, 5.0, 0.7])])
@pytest.mark.parametrize("max_power_w", [1.0, 50.0])
def test_euclidean_projection_is_the_nearest_feasible_point(caps_w, max_power_w):
    point = hermitian(3, 3)
    blocks, _, limits = literal.feasible_variables(3, 3, max_power_w, caps_w)
    least = literal.minimum(sum(cp.sum_squares(q - a) for q, a in zip(blocks, point, strict=True)), limits)
    projected = project_euclidean(point, max_power_w, caps_w)
    assert_feasible(projected, max_power_w, caps_w)
    assert np.linalg.norm(projected - point) ** 2 == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize("m", [1, 2, 3, 6])
def test_exponential_map_is_the_papers_and_never_overflows(m):
    score = hermitian(9, m)
    np.testing.assert_allclose(mxl_covariance(score, 3.0), literal.exponential_map(score, 3.0), atol=1e-12)
    for scale in (1e3, 1e30, 1e300):
        assert_feasible(mxl_covariance(scale * score, 3.0), 3.0)
        assert np.einsum("kii->", mxl_covariance(scale * score, 3.0)).real == pytest.approx(3.0)
    assert not mxl_covariance(-1e300 * covariance(9, m, 1.0), 3.0).any()


@pytest.mark.parametrize("m", [1, 2, 3, 4])
def test_spectrum_matches_lapack(m):
    matrices = hermitian(19, m)
    matrices[0], matrices[1] = 0.0, np.eye(m)
    values, vectors = spectrum(matrices)
    np.testing.assert_allclose(values, np.linalg.eigvalsh(matrices), atol=1e-12)
    np.testing.assert_allclose(matrices @ vectors, vectors * values[:, None], atol=1e-12)
    np.testing.assert_allclose(np.abs(np.linalg.det(vectors)), 1.0)


@pytest.mark.parametrize(
    ("utility", "cause"),
    [
        (Utility(lambda r: r**2, lambda r: 2 * r), "concave"),
        (Utility(np.log1p, lambda r: 1 + 0 * r), "derivative"),
    ],
)
def test_a_wrong_utility_is_refused(utility, cause):
    with pytest.raises(InputError, match=cause):
        utility.check(10.0)


@pytest.mark.parametrize("first", [0, 128, 512])
def test_no_episode_steps_on_at_the_limit_of_precision(first, monkeypatch):
    """Short episodes reach that limit before their gap closes, and need about 60 steps until then."""
    steps, newton_step = [], barrier._newton_step
    monkeypatch.setattr(barrier, "_newton_step", lambda *given: steps.append(1) or newton_step(*given))
    env = make(episode_frames=10)
    mxl_agents.evaluate(mxl_agents.make("uniform", env), env, range(first, first + 64))
    assert 20 < len(steps) < 200
