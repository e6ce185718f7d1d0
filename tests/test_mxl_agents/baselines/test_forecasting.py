"""The agents that forecast, and `metric-mxl`, each against its rule written out slowly."""

import gymnasium as gym
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.stats import norm

import literal
import mxl_agents
from helpers import QUEUE_ID, TEAM_ID, make, play, rayleigh
from mxl_gym import seat_of

UNIT = np.eye(2)
TEAM = {"connections": 3, "subcarriers": 3, "target_nats": 9.0, "episode_frames": 16, "speed_kmh": 5.0}
REPORTS = [{}, {"feedback_delay_frames": 2, "update_probability": 0.7}]


def of_matrices(function, blocks):
    values, vectors = np.linalg.eigh(blocks)
    return (vectors * function(values)[..., None, :]) @ vectors.conj().mT


def trace(blocks):
    return np.einsum("kii->", blocks).real


def rate(gram, covariance):
    return np.linalg.slogdet(UNIT + gram @ covariance)[1].sum()


def water_level(gram, rate_nats):
    gains = np.linalg.eigvalsh(gram).ravel()
    return np.exp(brentq(lambda x: np.log(np.maximum(np.exp(x) * gains, 1)).sum() - rate_nats, -40, 40))


def filled(gram, level):
    return of_matrices(lambda gains: np.maximum(level - 1 / np.maximum(gains, 1e-30), 0), gram)


class Bank:
    """Nineteen predictors of a series of (K, M, M) matrices."""

    def __init__(self, smoothing, horizon, lags=24, trend=1.0):
        self.smoothing, self.horizon, self.lags, self.trend = smoothing, horizon, lags, trend
        self.series, self.reports, self.errors, self.mean = [], 0, 0.0, 0.0

    def predictions(self, series, horizon):
        def correlation(frames, scale):
            x = np.sqrt(5) * np.abs(frames) / scale
            return (1 + x + x * x / 3) * np.exp(-x)

        known = np.array(series[::-1][: self.lags]) - self.mean
        ages, found = np.arange(len(known)), []
        for scale in (3, 7, 18):
            for noise in (1e-5, 5e-4, 4e-3, 0.03, 0.2, 1.5):
                inverse = np.linalg.inv(correlation(ages[:, None] - ages, scale) + noise * np.eye(len(ages)))
                found.append(self.mean + np.tensordot(inverse @ correlation(ages + horizon, scale), known, 1))
        return np.array([*found, self.mean])

    def mixed(self, horizon):
        errors = np.zeros((19, len(self.mean))) + self.errors
        weights = (errors + errors.mean(axis=1, keepdims=True) + 1e-14) ** -6.0
        return np.einsum(
            "pk,pkij->kij", weights / weights.sum(axis=0), self.predictions(self.series, horizon)
        )

    def forecast(self, reported, is_fresh):
        if is_fresh:
            if self.reports:
                known_then = self.series[: max(len(self.series) + 1 - self.horizon, 1)]
                squares = (np.abs(self.predictions(known_then, self.horizon) - reported) ** 2).sum(
                    axis=(2, 3)
                )
                self.errors += max(1 - self.smoothing, 1 / self.reports) * (squares - self.errors)
            self.reports += 1
            self.mean = self.mean + max(0.01, 1 / self.reports) * (reported - self.mean)
        if not self.reports:
            return None
        self.series.append(reported if is_fresh else self.mixed(1))
        return self.series[-1] + self.trend * (self.mixed(self.horizon) - self.series[-1])


def frames_of(name, env, **parameters):
    """For each frame of connection 0: the feedback before it, and what the agent played."""
    seat, seen = seat_of(env, 0), play(env, 4, agent=mxl_agents.make(name, env, **parameters))
    played = seen["covariance"].reshape(len(seen["loss"]), -1, seat.subcarriers, 2, 2)[:, 0]
    return list(zip(map(seat.decode, seen["observation"][:, : seat.observation_size]), played, strict=False))


def assert_close(played, expected):
    np.testing.assert_allclose(played, expected, atol=2e-3 * np.abs(expected).max() + 1e-12)


def outlooks(frames, delay, smoothing, margin, prices=None, linearity=1e-7, correction=0.0):
    """Yields the feedback and the play with the forecast G, C^-1/2 and the rate to aim at, or with None."""
    exponent, lags, trend, error_weight = (
        (0.25, 10, prices["trend"], 0.2) if prices else (linearity, 24, 1.0, 0.04)
    )
    channels, metrics = (Bank(smoothing, delay + 1, lags, trend) for _ in range(2))
    variance, errors, expected_nats = (0.04 * frames[0][0].target_nats) ** 2, 0, []
    usual_price, usual_use, heard, strain = 0.0, 0.0, 0, 0.0
    for frame, (feedback, played) in enumerate(frames):
        usual_use += 0.2 * (feedback.covariance / (feedback.power_w / (2 * len(played)) or 1) - usual_use)
        share_w, root, error = feedback.nominal_power_w / (2 * len(played)), UNIT, 0.0
        strain = 0.9 * strain + 0.1 * min(2 * feedback.power_w / feedback.nominal_power_w, 1)
        ease = (prices or {}).get("ease", 0) * np.exp(-frame / 4)
        if feedback.fresh and expected_nats[frame - 1 - delay] is not None:
            errors, error = errors + 1, feedback.rate_nats - expected_nats[frame - 1 - delay]
            variance += max(error_weight, 1 / (errors + 1)) * (error**2 - variance)
        reported = of_matrices(lambda x: np.expm1(exponent * np.log1p(x)) / exponent, share_w * feedback.gram)
        forecast = channels.forecast(reported, feedback.fresh)
        if forecast is None:
            expected_nats.append(None)
            yield feedback, played, None
            continue
        gram = of_matrices(lambda x: np.expm1(np.log1p(exponent * x.clip(0)) / exponent), forecast) / share_w
        expected_nats.append(rate(gram, played))
        if prices:
            logs = metrics.forecast(of_matrices(np.log, feedback.metric), feedback.fresh)
            price = prices["weight"] * of_matrices(lambda x: np.expm1(x.clip(0)) ** 0.93, logs)
            price *= np.exp(0.55 * ease - prices.get("relief", 0) * strain)
            price += prices.get("spill", 0) * np.linalg.eigvalsh(price)[:, :1, None] * UNIT
            if feedback.fresh:
                heard += 1
                usual_price += max(0.3, 1 / heard) * (feedback.metric - UNIT - usual_price)
            price += prices.get("patience", 0) * (usual_price - price)
            unused = of_matrices(lambda x: (x + 0.3) ** (-prices.get("habit", 0) / 2), usual_use)
            root = of_matrices(lambda x: np.maximum(x, 1) ** -0.5, unused @ (UNIT + price) @ unused)
        level, sigma = water_level(root @ gram @ root, feedback.target_nats), np.sqrt(variance)
        slope = sigma / (level * np.linalg.eigvalsh(root @ gram @ root) > 1).sum()
        z = brentq(
            lambda z, *given: np.log(given[0]) + given[1] * z - norm.logsf(z),
            -1e4,
            50,
            args=(level / feedback.tolerance, slope),
        )
        aim_nats = feedback.target_nats + (np.clip(z, -3, 5) + margin) * sigma - correction * error
        yield feedback, played, (gram, root, (1 - 0.09 * ease) * aim_nats)


def assert_fills(found, opening, inertia=0.0):
    for feedback, played, outlook in found:
        expected = opening * feedback.nominal_power_w / (2 * len(played)) * UNIT + 0 * played
        if outlook:
            gram, root, aim_nats = outlook
            level = min(water_level(root @ gram @ root, aim_nats), feedback.tolerance)
            expected = root @ filled(root @ gram @ root, level) @ root
            expected += inertia * (feedback.covariance - expected)
        assert_close(played, expected)


@pytest.mark.parametrize("reports", REPORTS)
@pytest.mark.parametrize("extras", [{}, {"linearity": 0.3, "correction": 0.5}])
def test_forecast_water_filling_is_its_rule(reports, extras):
    env = make(subcarriers=3, episode_frames=32, **reports)
    frames = frames_of(
        "forecast-water-filling:margin=0.3,smoothing=0.7", env, **{"linearity": 0, "correction": 0} | extras
    )
    assert_fills(outlooks(frames, reports.get("feedback_delay_frames", 0), 0.7, 0.3, **extras), 1.0)


@pytest.mark.parametrize("reports", REPORTS)
@pytest.mark.parametrize(
    "extras", [{}, {"patience": 0.4, "habit": 0.3, "inertia": 0.2}, {"ease": 2, "spill": 0.5, "relief": 1.5}]
)
def test_forecast_pricing_is_its_rule(reports, extras):
    prices = {"trend": 0.6, "weight": 1.3, "ease": 0, "spill": 0, "relief": 0} | extras
    listed = ",".join(f"{name}={value}" for name, value in prices.items())
    name = f"forecast-pricing:margin=0.2,opening=0.1,smoothing=0.7,{listed}"
    frames, delay = (
        frames_of(name, gym.make(TEAM_ID, **TEAM | reports)),
        reports.get("feedback_delay_frames", 0),
    )
    assert max(feedback.metric_modes[0].max() for feedback, _ in frames) > 2
    assert_fills(outlooks(frames, delay, 0.7, 0.2, prices), 0.1, extras.get("inertia", 0.0))


@pytest.mark.parametrize("in_team", [False, True])
def test_mxl_on_a_forecast_is_its_recursion(in_team):
    env = (
        gym.make(TEAM_ID, **TEAM) if in_team else make(subcarriers=3, episode_frames=16, tolerance_factor=20)
    )
    name = "metric-mxl-forecast:" if in_team else "mxl-forecast:smoothing=0.9,"
    frames, total = frames_of(f"{name}eta=0.3,discount=0.2,margin=0.1", env), 0.0
    for feedback, played, outlook in outlooks(frames, 0, 0.9, 0.1, in_team and {"trend": 0.8, "weight": 1.1}):
        if outlook:
            (gram, root, aim_nats), last = outlook, feedback.covariance
            slopes = np.linalg.inv(UNIT + gram @ last) @ gram
            nat_cost = trace(np.linalg.inv(root @ root) @ last) / trace(slopes @ last)
            gradient = UNIT - nat_cost * root @ slopes @ root
            total = 0.8 * total - gradient / np.sqrt(np.mean(np.linalg.eigvalsh(gradient) ** 2))
            shape = root @ of_matrices(np.exp, 0.3 * total) @ root
            assert_close(played / trace(played), shape / trace(shape))
            assert rate(gram, played) == pytest.approx(aim_nats, rel=1e-3)


@pytest.mark.parametrize("reports", REPORTS)
def test_metric_mxl_is_its_recursion(reports):
    env, outcomes = gym.make(TEAM_ID, **TEAM | reports | {"episode_frames": 30}), set()
    name = "metric-mxl:eta=0.3,discount=0.2,optimism=0.7,weight=1.2,quiet=2,trend=0.4,gain=4,response=0.8"
    total, direction, level, last_logs = 0.0, 0.0, 0.0, None
    for feedback, played in frames_of(name, env):
        logs, missed = of_matrices(np.log, feedback.metric), 0.0
        priced = -1.2 * (logs if last_logs is None else logs + 0.4 * (logs - last_logs))
        if feedback.fresh:
            root, last_logs = of_matrices(lambda x: x**-0.5, feedback.metric), logs
            gradient = root @ (feedback.gradient + feedback.metric - UNIT) @ root
            gradient /= np.sqrt(np.mean(np.linalg.eigvalsh(gradient) ** 2))
            missed, mean = max(1 - feedback.rate_nats / 9, -1), trace(gradient) / 6
            direction = 0.5 * direction if missed < 0 else gradient - mean * UNIT
            total = 0.8 * total - direction
            level = 0.95 * level + 4 * missed - (0.2 if missed < 0 else 1.9) * mean
            outcomes.add(missed < 0)
        shaped = priced + 0.3 * (total - 0.7 * direction)
        prior = -np.log(max(6 * (0.2 / feedback.nominal_power_w - 1), 1)) - 2
        growth = np.log(trace(of_matrices(np.exp, shaped)) / trace(of_matrices(np.exp, priced)))
        shift = prior + 0.3 * level + 0.8 * missed - 0.18 * (missed > 0) - 0.45 * growth
        assert_close(played, literal.exponential_map(shaped + shift * UNIT, 0.2))
    assert outcomes == {False, True}


@pytest.mark.parametrize("reports", REPORTS)
def test_opportunistic_is_its_rule(reports):
    env = gym.make(QUEUE_ID, subcarriers=3, load=0.8, max_episode_steps=20, **reports)
    bank, limits = Bank(0.9, reports.get("feedback_delay_frames", 0) + 1), set()
    name = "opportunistic:weight=0.1,steepness=0.6,sensitivity=0.3,drain=0.5,margin=0.1,rush=0.3"
    before_nats, usual_arrivals = 0.0, 0.8
    for frame, (feedback, played) in enumerate(frames_of(name, env)):
        share_w, tolerance, packets = (
            feedback.nominal_power_w / 6,
            feedback.tolerance,
            feedback.backlog_nats / feedback.target_nats,
        )
        arrived = (
            max(feedback.backlog_nats - max(before_nats - feedback.rate_nats, 0), 0) / feedback.target_nats
        )
        before_nats, usual_arrivals = feedback.backlog_nats, 0.65 * usual_arrivals + 0.35 * arrived
        forecast = bank.forecast(of_matrices(np.log1p, share_w * feedback.gram), feedback.fresh)
        if not packets or forecast is None:
            assert_close(played, (packets > 0) * share_w * UNIT + 0 * played)
            continue
        gram = of_matrices(lambda x: np.expm1(x.clip(0)), forecast) / share_w
        need = np.log(water_level(gram, 0.8 * feedback.target_nats) / (0.15 * tolerance))
        steady = 0.1 * (packets + 0.1) ** 0.6 * np.exp(0.3 * need + 0.3 * (usual_arrivals - 0.8))
        level = tolerance * min(1, steady + 0.5 / (20 - frame))
        emptying_level = water_level(gram, 1.1 * feedback.backlog_nats)
        limits.add(level < emptying_level)
        assert_close(played, filled(gram, min(level, emptying_level)))
    assert True in limits


def test_opportunistic_stops_draining_in_an_episode_that_outlasts_the_one_it_was_made_for():
    short, long = (gym.make(QUEUE_ID, episode_frames=frames) for frames in (1, 40))
    outlasted, undrained = (
        mxl_agents.make("opportunistic", short),
        mxl_agents.make("opportunistic:drain=0", long),
    )
    assert np.array_equal(play(long, agent=outlasted)["power_w"], play(long, agent=undrained)["power_w"])


def test_on_gradients_that_always_show_the_channel_the_forecast_loses_nothing():
    seen = [
        play(env, agent=mxl_agents.make("forecast-water-filling:margin=0,smoothing=0.8", env))["covariance"]
        for env in (make(feedback=kind, utility="log", episode_frames=30) for kind in ("gradient", "channel"))
    ]
    assert_close(*seen)


def test_the_forecast_reaches_across_a_feedback_delay():
    env = make(scenario="delayed")
    forecast, stale = (
        mxl_agents.evaluate(mxl_agents.make(name, env), env, range(20), best_fixed=False)
        for name in ("forecast-water-filling", "water-filling")
    )
    assert sum(mxl_agents.difference(forecast, stale)) < -0.03


@pytest.mark.parametrize("name", ["forecast-water-filling", "mxl-forecast:eta=0.05,discount=0"])
def test_without_a_target_they_reach_the_optimum_of_a_channel_that_stands_still(name):
    env = make(trace=3 * rayleigh(1, 4, 2, 2), episode_frames=150, utility="log")
    result = mxl_agents.evaluate(mxl_agents.make(name, env), env, [0], best_fixed=False)
    assert result.score_curve[0, -1] == pytest.approx(result.oracle_score[0], rel=2e-3)
