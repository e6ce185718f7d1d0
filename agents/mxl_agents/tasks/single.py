"""The paper's task: its agents, comparators, training and leaderboard."""

from collections.abc import Callable, Iterator
from itertools import groupby

import numpy as np

from mxl_agents.baselines import estimation
from mxl_agents.baselines.adaptive import AdaptiveMXL
from mxl_agents.baselines.forecast_filling import ForecastWaterFilling
from mxl_agents.baselines.forecast_mxl import ForecastMXL
from mxl_agents.baselines.gradient import MXL, BanditMXL, GradientDescent, WarmMXL
from mxl_agents.baselines.simple import FoschiniMiljanic, FullPower, Random, Uniform, WaterFilling
from mxl_agents.comparator import Oracle
from mxl_agents.learned.agents import LearnedAgent
from mxl_agents.learned.layout import GUIDED
from mxl_agents.learned.network import features_of, initial_weights
from mxl_agents.recipes import FLAT, Algorithm, Recipe
from mxl_agents.suite import (
    GAP_COLUMNS,
    LONG_CASE,
    Case,
    Ranking,
    Roster,
    Scoring,
    Suite,
    Training,
    Variation,
    around,
)
from mxl_agents.tunable import (
    CONSTANT_STEP,
    DEVIATIONS,
    DISCOUNT,
    ERROR_SMOOTHING,
    EXPONENT,
    MARGIN,
    SMOOTHING,
    STEP,
    Baseline,
    Parameter,
    ratios,
)
from mxl_gym import PRESETS, Link, Seat
from mxl_gym.control import Objective, best_fixed_of_episodes
from mxl_gym.support import Array, Numbers

_BASELINES = {
    # The paper's algorithm, so its exponent is not tuned.
    "mxl": Baseline(MXL, {"eta": STEP, "exponent": Parameter(0, 1)}, step="eta"),
    "mxl-warm": Baseline(WarmMXL, {"eta": STEP, "exponent": EXPONENT}, step="eta"),
    "mxl-adaptive": Baseline(AdaptiveMXL, {}),
    "mxl-bandit": Baseline(
        BanditMXL,
        {
            "eta": STEP,
            "exponent": EXPONENT,
            "perturbation": Parameter(0, 10, (0.01, 0.02, 0.05, 0.1, 0.2, 0.5)),
            "trust": Parameter(0, 1, ratios(1e-5, 1, 2)),
        },
        step="eta",
    ),
    "mxl-forecast": Baseline(
        ForecastMXL,
        {
            "eta": CONSTANT_STEP,
            "discount": DISCOUNT,
            "margin": DEVIATIONS,
            "smoothing": ERROR_SMOOTHING,
        },
        most_tuning_episodes=48,
    ),
    "gradient-descent": Baseline(
        GradientDescent,
        {
            "step": STEP,
            "exponent": EXPONENT,
            "clip": Parameter(1e-6, np.inf, (0.25, 0.5, 0.75, 1, 1.25, 1.5, 2, 3, 5, 10, 30, 1e6)),
        },
        step="step",
    ),
    "water-filling": Baseline(WaterFilling, {"margin": MARGIN, "smoothing": SMOOTHING}),
    "forecast-water-filling": Baseline(
        ForecastWaterFilling,
        {
            "margin": DEVIATIONS,
            "smoothing": ERROR_SMOOTHING,
            "linearity": Parameter(0, 1, (0, 0.1, 0.2, 0.4)),
            "correction": Parameter(-1, 1, (-0.2, -0.1, 0, 0.1, 0.2, 0.3)),
        },
        most_tuning_episodes=128,
    ),
    "foschini-miljanic": Baseline(
        FoschiniMiljanic,
        {
            "step": Parameter(
                0, 2, (0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.7, 0.85, 1, 1.1, 1.2, 1.35, 1.5)
            ),
            "margin": MARGIN,
        },
    ),
    "uniform": Baseline(Uniform, {}),
    "full-power": Baseline(FullPower, {}),
    "random": Baseline(Random, {}),
}

# PPO on the network of `learned`. It starts as a good policy, which full-sized first steps would wreck.
_PPO_LEARNED = Recipe(
    steps=300_000,
    learning_rate=1e-3,
    warm_up_steps=30_000,
    arguments={"n_steps": 32, "batch_size": 512, "n_epochs": 3, "policy_kwargs": {"log_std_init": -2.3}},
)
# The network of `learned`, trained through the gradient of the loss. Each sample is used `reuse` times.
_LEARNED = Recipe(
    steps=300_000,
    learning_rate=3e-3,
    envs=64,
    arguments={"batch_size": 512, "reuse": 2, "buffer_modes": 6_000_000},
)
_ALGORITHMS = {
    "ppo-learned": Algorithm(_PPO_LEARNED, "reinforcement.StructuredPPO"),
    "learned": Algorithm(_LEARNED, "direct.trainer", can_vary=True, has_gamma=False),
}
# The actor would follow its critic's errors in the blocks. Large rewards let the critic bear a weight decay
# that holds the actor back, and a second layer makes that decay spare what matters most, the power level.
_LONE_TD3 = {
    "learning_rate": 2e-3,
    "learning_starts": 2000,
    "train_freq": 4,
    "batch_size": 192,
    "noise": 0.25,
    "net_arch": {"pi": [32, 32], "qf": [128, 128]},
    "weight_decay": 0.3,
    "replay_buffer_kwargs": {"centre": -1.0, "knee": 0.5, "scale": 100.0},
}
_FLAT = {"td3": FLAT["td3"].but(lone=_LONE_TD3)}


class Capture:
    """A slow channel seen through a receiver whose gain flickers from packet to packet and sometimes jumps.

    Measured channels have these quirks, so `learned` meets them in training. Each episode draws its own
    drift, noise, flicker and jumps from wide ranges.
    """

    def start(self, link: Link, rng: np.random.Generator) -> Callable[[int], Array]:
        def white() -> Array:
            return rng.standard_normal((*link.shape, 2)).view(complex)[..., 0] / np.sqrt(2)

        least, most = np.log([(1e-3, 1e-2, 3e-3, 1e-3, 0.1), (0.3, 0.3, 0.2, 0.2, 1.0)])
        drift, noise, flicker, jump_probability, jump = np.exp(rng.uniform(least, most))
        antenna_gains = np.exp(0.3 * rng.standard_normal((link.shape[1], 1)))
        channel, log_gain = white(), 0.0

        def fading(frame: int) -> Array:
            nonlocal channel, log_gain
            channel = np.sqrt(1 - drift**2) * channel + drift * white()
            if rng.random() < jump_probability:
                log_gain = 0.5 * jump * rng.standard_normal()
            gain = np.exp(log_gain + 0.5 * flicker * np.clip(rng.standard_t(3), -10, 10))
            return gain * antenna_gains * (channel + noise * white())

        return fading


_CAPTURE = {"connections": 1, "focal": 0, "channel_model": Capture(), "subcarriers": 32}
# With `--varied`. A value that is listed several times is drawn that much more often.
_DRAWN = {
    "speed_kmh": [0, 2, 2, 2, 6, 14, 30, 30, 70, 130],
    "profile": ["epa", "epa", "eva", "etu"],
    "correlation": [*["low"] * 8, "medium", "high"],
    "tolerance_factor": [*[2] * 7, 0.5, 5, 10],
    "update_probability": [*[1] * 9, 0.5],
    "jammer_to_noise_db": [*[None] * 9, 10],
    "target_swing": [*[0] * 9, 0.3],
    "mean_off_frames": [*[None] * 9, 25],
}
_VARIATIONS = (
    Variation(_DRAWN),
    Variation(fixed=_CAPTURE),
    Variation(_DRAWN, {"focal": 2}),
    Variation({"feedback_delay_frames": [4]}),  # one value, since the forecast looks as far as it is told
    Variation(_DRAWN, {"subcarriers": 32}),
    Variation(fixed={"focal": 1}),
    Variation(_DRAWN),
    Variation({"estimation_error": around(0.3, 0.05)}),
    Variation(_DRAWN, {"rx_antennas": 4, "tx_antennas": 4, "subcarriers": 16}),
    Variation(fixed=_CAPTURE | {"rx_antennas": 3, "subcarriers": 16}),
    Variation(_DRAWN, {"focal": 3}),
    Variation(_DRAWN, {"rx_antennas": 1, "tx_antennas": 1, "subcarriers": 4}),
    Variation(_DRAWN),
    Variation(fixed={"subcarrier_cap_w": (0.05, 0.2, 1.0, 4.0, 4.0, 1.0, 0.2, 0.05), "subcarriers": 8}),
    Variation(_DRAWN, {"focal": 3, "subcarriers": 32}),
    Variation(fixed=_CAPTURE | {"subcarriers": 8}),
    Variation(_DRAWN, {"rx_antennas": 2, "tx_antennas": 4}),
    Variation(_DRAWN, {"focal": 2}),
)
_GRADIENT, _CHANNEL = {"feedback": "gradient"}, {"feedback": "channel"}
# Their number shares no factor with that of the task's `variations`.
_FEEDBACK_VARIATIONS = (
    Variation(fixed=_GRADIENT),
    Variation({"gradient_noise": around(0.5, 0.1)}, _GRADIENT),
    Variation(fixed={"feedback": "rate"}),
    Variation({"estimation_error": around(0.3, 0.05)}, _CHANNEL),
    Variation({"gradient_noise": around(0.5, 0.1), "gradient_noise_tails": ["heavy"]}, _GRADIENT),
    Variation(fixed=_GRADIENT),
    Variation({"gradient_noise": around(1.0, 0.2)}, _GRADIENT),
    Variation({"estimation_error": around(0.1, 0.02)}, _CHANNEL),
    Variation({"gradient_noise": around(0.15, 0.03)}, _GRADIENT),
    Variation({"estimation_error": around(0.6, 0.1)}, _CHANNEL),
    Variation({"estimation_error": around(0.2, 0.04)}, _GRADIENT),
)

_VARIED_CASES = {
    "mobile": (
        LONG_CASE._replace(title="mobile, 2,000 frames"),
        Case("mobile, low SINR (connection 1)", {"focal": 1}),
        Case("mobile, 30 km/h (connection 2)", {"focal": 2}),
        Case("mobile, 130 km/h (connection 3)", {"focal": 3}),
        Case("mobile, 32 subcarriers", {"subcarriers": 32}),
        Case("mobile, tolerance x 10", {"tolerance_factor": 20.0}),
        Case("mobile, tolerance / 10", {"tolerance_factor": 0.2}),
    ),
    "nr-uma": (
        Case("nr-uma, 30 km/h (connection 2)", {"scenario": "nr-uma", "focal": 2}),
        Case("nr-uma, 130 km/h (connection 3)", {"scenario": "nr-uma", "focal": 3}),
    ),
}


class _WaterFilling(Oracle):
    task, hindsight = "single", "best fixed covariance"
    note = "The oracle, which sees each frame in advance, scores {}."

    def of_episodes(self, episodes: list[dict[str, Array]]) -> list[dict[str, Numbers]]:
        """Those of one length are solved together."""
        alike = groupby(episodes, lambda episode: np.count_nonzero(episode["active"]))
        return [found for _, group in alike for found in self._best_fixed(list(group))]

    def _best_fixed(self, episodes: list[dict[str, Array]]) -> Iterator[dict[str, Numbers]]:
        """Frames away cost nothing, as for the agent."""
        seat = self.seat
        channels, targets_nats, tolerances = (
            np.array([episode[key][episode["active"]] for episode in episodes])
            for key in ("effective_channel", "target_nats", "tolerance")
        )
        objective = Objective(targets_nats, tolerances, seat.utility)
        found = best_fixed_of_episodes(channels, objective, seat.max_power_w, seat.caps_w)
        for episode, best in zip(episodes, found, strict=True):
            share = episode["active"].mean()
            yield {"best_fixed_loss": share * best.loss, "best_fixed_gap": share * best.gap}


def _features(seat: Seat, checkpoint: dict[str, Array] | None) -> str:
    if checkpoint is not None:
        return features_of(checkpoint)
    return GUIDED["inferring" if estimation.is_needed(seat) else "exact"]


def untrained(seat: Seat, features: str) -> LearnedAgent:
    return LearnedAgent(seat, initial_weights(np.random.default_rng(0), features))


# What the tasks share whose loss is in W.
IN_WATTS = Scoring(
    loss_unit="W",
    aim_notes=(),
    curve_note="Loss is power minus the rate's utility; an agent can save power by sending less.",
    curve_panels=("power_w", "relative_loss", "outage"),
)
_SHIPPED = ("ppo", "sac", "ppo-learned", "learned")
AGENTS = (*_BASELINES, *_SHIPPED)
SUITE = Suite(
    "single",
    Roster(
        _BASELINES,
        _SHIPPED,
        AGENTS,
        strongest=("forecast-water-filling",),
        featured=(("uniform",), ("water-filling", "foschini-miljanic"), ("learned",)),
        is_tuned_by_seat=True,
        tunes_guests=False,
    ),
    IN_WATTS._replace(
        comparator=_WaterFilling,
        score_notes=("Score is the mean loss divided by the nominal power; lower is better.",),
        columns=(*GAP_COLUMNS, "rate_over_target", "outage", "regret_oracle", "regret_best_fixed"),
        paper_column="outage",
    ),
    Training(
        flat=_FLAT,
        reward="regret",
        reward_divisor=lambda world: "nominal_power_w",
        algorithms=_ALGORITHMS,
        features=_features,
        untrained=lambda seat: untrained(seat, _features(seat, None)),
        rivals=(
            "mxl",
            "mxl-adaptive",
            "gradient-descent",
            "water-filling",
            "forecast-water-filling",
            "foschini-miljanic",
            "uniform",
        ),
        variations=tuple(own for varied in _VARIATIONS for own in (Variation(), varied)),
        feedback_variations=_FEEDBACK_VARIATIONS,
    ),
    Ranking(
        cases=tuple(
            case
            for name, preset in PRESETS.items()
            if name != "dense" and not preset.settings.keys() & {"layout", "episode_settings"}
            for case in (Case(name, {"scenario": name}), *_VARIED_CASES.get(name, ()))
        )
    ),
)
