"""The paper's theorem, its remark on a shared receiver, and the reproduction."""

import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import literal
import mxl_agents
import mxl_gym
from helpers import make, rayleigh
from literal import best_at_one_receiver
from mxl_agents.paper.claims import CLAIMS, convergence, judge, worst_medians
from mxl_agents.paper.common_receiver import TOLERANCE, run_common_receiver
from mxl_agents.paper.experiments import Regret, run_experiment
from mxl_gym.control import best_fixed, bound_minimising_eta, regret_bound
from mxl_gym.presets import NOMINAL_PAPER_SETTINGS


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mxl_gym.InputWarning")
def test_the_counter_example_breaks_the_papers_bound_and_not_the_corrected_one():
    gains = np.full((10_000, 2), 2e-5)
    gains[50::2, 1] = gains[51::2, 0] = 0.0
    env = make(
        trace=np.sqrt(gains)[..., None, None] + 0j,
        noise_power=1,
        max_power_w=1.0,
        utility="linear",
        tolerance=1e5,
    )
    result = mxl_agents.evaluate(mxl_agents.make("mxl", env, eta=3.0), env, [0])
    bounds = [regret_bound(10_000, 1.0, 2, 3.0, 1.0, corrected=corrected) for corrected in (False, True)]
    regret = result.loss[0] - result.best_fixed_loss[0]
    assert [bounds[0], regret, bounds[1]] == pytest.approx([0.0187, 0.0268, 0.0338], abs=1e-4)
    assert bounds[0] < regret < bounds[1]


@pytest.mark.parametrize("corrected", [False, True])
def test_the_bound_minimising_eta(corrected):
    found = minimize_scalar(
        lambda eta: regret_bound(1e12, 1e6, 16, eta, 2.0, corrected=corrected), bounds=(0.1, 9)
    )
    assert bound_minimising_eta(16, 2.0, corrected=corrected) == pytest.approx(found.x, rel=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning:cvxpy")
def test_users_of_one_receiver_reach_the_joint_optimum():
    channels, price = 2 * rayleigh(3, 2, 2, 2), 0.6  # (user, subcarrier, rx, tx)
    problem = {"utility": "linear", "tolerance": price, "max_power_w": 2.0, "episode_frames": 1500}
    game = mxl_gym.parallel_env(trace=channels, axes="transmitter,subcarrier,rx,tx", **problem)
    agents, (observations, _) = (
        {seat: mxl_agents.make("mxl", game, seat, eta=3) for seat in game.possible_agents},
        game.reset(),
    )
    while game.agents:
        observations, _, _, _, infos = game.step(
            {seat: agents[seat].predict(o)[0] for seat, o in observations.items()}
        )
    played = np.array([info["covariance"] for info in infos.values()])
    received = np.eye(2) + (channels @ played @ channels.conj().mT).sum(axis=0)
    reached = np.einsum("ukii->", played).real - price * np.linalg.slogdet(received)[1].sum()
    blocks, powers, limits = zip(*(literal.feasible_variables(2, 2, 2.0) for _ in channels), strict=True)
    sums = [
        np.eye(2) + sum(h[k] @ q[k] @ h[k].conj().T for h, q in zip(channels, blocks, strict=True))
        for k in range(2)
    ]
    cost = sum(powers) - price * sum(map(literal.log_det, sums))
    assert reached == pytest.approx(
        literal.minimum(cost, [limit for own in limits for limit in own]), rel=5e-3
    )


def test_the_first_negative_regret_is_that_of_solving_every_prefix():
    experiment = run_experiment("mobile", range(12), episode_frames=60)
    drop = next(d for d in range(12) if np.isfinite(Regret(experiment, d, 0).first_negative()))
    objective = mxl_gym.control.Objective(
        experiment.target_nats[drop, 0, 0], experiment.tolerance[drop, 0, 0]
    )
    exact = np.array(
        [
            experiment.loss[drop, 0, :n].mean()
            - best_fixed(experiment.channels[drop, 0, :n], objective, experiment.max_power_w[0]).loss
            for n in range(1, 61)
        ]
    )
    regret = Regret(experiment, drop, 0)
    assert regret.first_negative() == np.argmax(exact < 0) + 1
    assert (regret.lower <= exact + 1e-4).all()
    assert (exact <= regret.upper + 1e-4).all()


def test_a_verdict_follows_the_median():
    verdict = judge(CLAIMS[0], np.array([[5, 16], [9, np.inf], [np.inf, 3]]))
    assert (verdict.failing, verdict.quantiles[1].tolist()) == ([1], [9, 16])


def test_reproduce_writes_its_figures_and_claims(cli):
    code, out, _ = cli("reproduce", "--drops", 3, "--out", "paper")
    assert code == 0
    assert all(claim.text in out for claim in CLAIMS)
    assert {path.name for path in Path("paper").glob("*.png")} == {
        "static.png",
        "noisy.png",
        "mobile.png",
        "common-receiver.png",
    }
    claims = json.loads(Path("paper/claims.json").read_text())["claims"]
    assert all(not claim["failing"] for claim in claims if "Theorem" in claim["claim"])


def test_reproduce_keeps_a_readme_that_is_not_its_own(cli):
    Path("README.md").write_text("# Mine")
    assert "would be lost" in cli("reproduce", "--drops", 1, "--out", ".", "--overwrite")[2]
    assert Path("README.md").read_text() == "# Mine"


@pytest.mark.slow
def test_the_claims_about_power_and_rate_hold_for_every_connection_and_need_the_equilibrium():
    assert all(worst.share <= 1 for worst in worst_medians(range(40)))
    assert all(worst.share > 1 for worst in worst_medians(range(40), **NOMINAL_PAPER_SETTINGS))


def test_convergence_is_measured_as_the_claims_say():
    power_w = np.array([[[9.0, 1.5, 1.6, 0.7, 1.0, 1.0]]])  # 2 dB is a factor of 1.585
    ratio = np.array([[[2.0, 1.0, 1.0, 0.97, 1.03, 1.06]]])
    found = convergence(SimpleNamespace(power_w=power_w, oracle_power_w=power_w, rate_ratio=ratio))
    assert {name: values.item() for name, values in found.items()} == pytest.approx(
        {"first_near": 2, "stays_near": 4, "rate_error": 4.0, "mean_ratio": 7.06 / 6}
    )


@pytest.mark.slow
def test_mxl_at_a_common_receiver_reaches_the_social_optimum_but_not_that_of_the_own_losses():
    found = run_common_receiver([10_000_000, 10_000_001])
    least_w = -TOLERANCE * best_at_one_receiver(found.links[1, 0], found.max_power_w, 1 / TOLERANCE)
    assert 1 - found.social_losses_w[1] / least_w == pytest.approx(found.social_gaps[1, -1], abs=1e-5)
    assert 0 < found.social_gaps[:, -1].min() <= found.social_gaps[:, -1].max() < 0.002
    assert found.single_user_gaps[1] > 0.2
