"""The sum-rate task: its agents, measures, training and leaderboard. It has no comparator."""

from typing import Any

import numpy as np

from mxl_agents.baselines import ladders
from mxl_agents.baselines.parameters import Baseline, Parameter
from mxl_agents.baselines.precoders import MMSE, ZeroForcing
from mxl_agents.baselines.sum_rate import WMMSE, ForecastAscent, FractionalProgramming, Greedy, SumRateMXL
from mxl_agents.baselines.tuned import nearest_preset
from mxl_agents.learned.graph_agent import GraphAgent
from mxl_agents.learned.graph_network import initial_graph_weights
from mxl_agents.result import Result
from mxl_agents.suite import Column, Suite
from mxl_agents.support.numbers import number_text
from mxl_agents.training.recipes import FLAT, Algorithm, Recipe
from mxl_gym import PRESETS, Seat, World
from mxl_gym.support import Array

_ITERATIONS, _STARTS = Parameter(1, 1_000_000), Parameter(1, 10_000)
_BASELINES = {
    "wmmse": Baseline(WMMSE, {"iterations": _ITERATIONS, "starts": _STARTS}),
    "fractional-programming": Baseline(FractionalProgramming, {"iterations": _ITERATIONS}),
    "forecast-ascent": Baseline(ForecastAscent, {"iterations": _ITERATIONS, "starts": _STARTS}),
    "greedy": Baseline(Greedy, {}),
    "mxl-sum-rate": Baseline(
        SumRateMXL,
        {
            "eta": Parameter(0, 1e6, ladders.ratios(0.1, 30, 4)),
            "discount": Parameter(0, 1, (0.03, 0.1, 0.3, 0.5, 0.7, 0.9, 1)),
            "iterations": _ITERATIONS,
        },
        most_tuning_episodes=16,
    ),
    "zero-forcing": Baseline(ZeroForcing, {}),
    "mmse": Baseline(MMSE, {}),
}
_LEARNED = Recipe(steps=600_000, learning_rate=3e-3, envs=64, arguments={"batch_work": 4000})
_ALGORITHMS = {
    "learned-sum-rate": Algorithm(_LEARNED, "graph_trainer.GraphTrainer", can_vary=True, has_gamma=False)
}


def _ramp(count: int) -> list[float]:
    return np.linspace(0.05, 2, count).tolist()


# With `--varied`, updates take turns among the scenario itself and these, which are whole scenarios.
_VARIATIONS: list[dict[str, Any]] = [
    {},
    {"scenario": "downlink"},
    {"scenario": "d2d"},
    {"scenario": "gaussian-ic", "weights": _ramp(10)},
    {"scenario": "downlink", "csi": "last"},
    {"scenario": "d2d", "weights": _ramp(50)},
    {"scenario": "gaussian-ic"},
    {"scenario": "dense"},
]
_MEASURES = {"per_link": Column("bit/s/Hz\na link", "bit/s/Hz a link")}


class SumRateSuite(Suite):
    baselines, shipped, guests = _BASELINES, ("learned-sum-rate",), ("full-power", "random")
    strongest = ("forecast-ascent",)
    tuned_case, tuned_presets = "dense/sum-rate", ("gaussian-ic", "downlink", "d2d")

    measures = _MEASURES
    columns, paper_column = ("score", "difference", "per_link", "power_w"), "per_link"
    score_name, loss_unit = "bit/s/Hz", "nats"
    score_notes = ("bit/s/Hz is the weighted sum rate, as a mean over the subcarriers; higher is better.",)

    algorithms, variations, has_central_policy = _ALGORITHMS, _VARIATIONS, True
    flat, looks_ahead = FLAT, False
    rivals = ("forecast-ascent", "greedy", "full-power")

    def reference(self, world: World) -> tuple[str, ...]:
        return ("wmmse",)

    def is_tuned_for(self, world: World, is_preset: bool) -> bool:
        preset = nearest_preset(world)
        is_stored = preset in (world.task_object.preset, *self.tuned_presets)
        return (
            is_stored
            and world.settings.changed() == PRESETS[preset].settings
            and not world.task_object.settings.changed()
        )

    def measured(self, result: Result, seat: Seat, episodes: list[dict[str, Array]]) -> dict[str, Array]:
        return {"per_link": result.score / len(seat.network_tx_antennas)}

    def aim_notes(self, world: World) -> list[str]:
        return []

    def service_text(self, result: Result) -> str:
        return f"{number_text(result.estimate_of('per_link').mean)} a link"

    def service_cells(self, result: Result) -> dict[str, str]:
        return {"bit/s/Hz a link": result.estimate_of("per_link").text()}

    def untrained(self, seat: Any) -> GraphAgent:
        return GraphAgent(seat, initial_graph_weights(np.random.default_rng(0)))


SUITE = SumRateSuite("sum-rate")
SUM_RATE_AGENTS = (*SUITE.baselines, *SUITE.shipped)
