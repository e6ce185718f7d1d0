"""The sum-rate task: its agents, measures, training and leaderboard. It has no comparator."""

import math
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from mxl_agents.baselines import ladders
from mxl_agents.baselines.parameters import Baseline, Parameter
from mxl_agents.baselines.precoders import MMSE, ZeroForcing
from mxl_agents.baselines.sum_rate import WMMSE, ForecastAscent, FractionalProgramming, Greedy, SumRateMXL
from mxl_agents.baselines.tuned import nearest_preset
from mxl_agents.catalogue import playable
from mxl_agents.learned.graph_agent import GraphAgent
from mxl_agents.learned.graph_network import initial_graph_weights
from mxl_agents.result import Result
from mxl_agents.suite import UNTRAINED, Case, Column, Suite
from mxl_agents.support.numbers import number_text
from mxl_agents.training.recipes import FLAT, Algorithm, Recipe
from mxl_gym import PRESETS, Seat, World, build_world
from mxl_gym.support import Array

if TYPE_CHECKING:
    from mxl_agents.reports.comparison import Comparison
    from mxl_agents.study.leaderboard import Cell, Leaderboard

_POLICY = "learned-sum-rate"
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
            "quiet": Parameter(-50, 50, (0, 2, 4, 6, 9, 12)),
            "iterations": _ITERATIONS,
        },
        most_tuning_episodes=16,
    ),
    "zero-forcing": Baseline(ZeroForcing, {}),
    "mmse": Baseline(MMSE, {}),
}
_LEARNED = Recipe(steps=600_000, learning_rate=3e-3, envs=64, arguments={"batch_work": 4000})
_ALGORITHMS = {_POLICY: Algorithm(_LEARNED, "graph_trainer.GraphTrainer", can_vary=True, has_gamma=False)}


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
_REPLAY: dict[str, Any] = {
    "buffer_size": 20_000,  # an observation holds every link
    # The presets' scores differ a hundredfold, so the critic learns their logarithm.
    "replay_buffer_kwargs": {"centre": 0.0, "knee": 1.0, "scale": 10.0},
}
_FLAT = {
    # Rewards may be in the hundreds, so the critic's gradient would crowd out the actor's.
    "ppo": FLAT["ppo"].but(vf_coef=0.01, max_grad_norm=5.0, log_std_init=-0.5),
    "sac": FLAT["sac"].but(**_REPLAY),
    "td3": FLAT["td3"].but(**_REPLAY),
}
_MEASURES = {"per_link": Column("bit/s/Hz\na link", "bit/s/Hz a link")}

_ASCENTS = ("wmmse:starts=10", "forecast-ascent", "forecast-ascent:starts=10")
_SIMPLE = ("greedy", "mxl-sum-rate", "zero-forcing", "mmse", "full-power")
# The lines of the figure of rate against time, with the agents on each.
_TIMED = {
    "wmmse, 10 to 1,000 iterations": (
        "wmmse:iterations=10",
        "wmmse:iterations=30",
        "wmmse",
        "wmmse:iterations=1000",
    ),
    "wmmse, 1 to 100 starts": ("wmmse", "wmmse:starts=10", "wmmse:starts=100"),
    "forecast-ascent, up to 10 starts": ("forecast-ascent:iterations=20", *_ASCENTS[1:]),
    **{name: (name,) for name in ("fractional-programming", "greedy", _POLICY, *_SIMPLE[1:], "random")},
}
_TIMED_FRAMES = 20
_INTRODUCTION = """\
[The sum-rate task](sum-rate.md) describes the agents. `wmmse` makes 100 iterations from full power. One
network plays every case, and `untrained` is that network before training. "Late" is `csi="last"`.
"""
_CASES_KEY = """\
`wmmse` is in bit/s/Hz, and the next two columns are divided by it. The network was not trained on any case
with a number of links in its name. Learning's difference is the sum rate of `learned-sum-rate` minus that of
the best agent in the next table, in bit/s/Hz.
"""
_TIME_KEY = """\
Each cell is the sum rate relative to `wmmse` in the first {frames} frames of each episode, and in brackets
the median `predict` on one observation in ms, on one core, in the best of {rounds} rounds. Times depend on
the machine, so compare the rows. The classical solvers are compiled, and the network runs in NumPy. The
figure leaves out what is under 0.9.

![Sum rate against the time of one decision, for each preset]({figure})

The highest rate within the time that `{policy}` takes:
"""


class SumRateSuite(Suite):
    baselines, shipped, guests = _BASELINES, (_POLICY,), ("full-power", "random")
    strongest = ("forecast-ascent",)
    tuned_case, tuned_presets = "dense/sum-rate", ("gaussian-ic", "downlink", "d2d")

    measures = _MEASURES
    columns, paper_column = ("score", "difference", "per_link", "power_w"), "per_link"
    score_name, loss_unit, headroom = "bit/s/Hz", "nats", 0.05
    score_notes = (
        "bit/s/Hz is the weighted sum rate, as a mean over the subcarriers; higher is better. "
        "Power is that of one link.",
    )

    algorithms, variations, has_central_policy = _ALGORITHMS, _VARIATIONS, True
    flat, looks_ahead = _FLAT, False
    rivals = ("wmmse", "forecast-ascent", "greedy", "full-power")

    cases = (
        Case("dense", {}),
        Case("dense, late", {"csi": "last"}),
        Case("dense, 4 connections, 4 antennas to 1", {"connections": 4, "tx_antennas": 4, "rx_antennas": 1}),
        Case("gaussian-ic", {"scenario": "gaussian-ic"}),
        Case("gaussian-ic, 20 links", {"scenario": "gaussian-ic", "connections": 20}),
        Case("gaussian-ic, weights 1 to 10", {"scenario": "gaussian-ic", "weights": list(range(1, 11))}),
        Case("downlink", {"scenario": "downlink"}),
        Case("downlink, 80 links", {"scenario": "downlink", "connections": 80}),
        Case("downlink, late", {"scenario": "downlink", "csi": "last"}),
        Case("d2d", {"scenario": "d2d"}),
        Case("d2d, 100 links", {"scenario": "d2d", "connections": 100}),
    )
    board_introduction = _INTRODUCTION
    board_agents = ("wmmse", *_ASCENTS, *_SIMPLE, _POLICY)

    def reference(self, world: World) -> tuple[str, ...]:
        if world.settings.sinr_cap_db is None:
            return ("wmmse",)
        # WMMSE ignores the cap, and `forecast-ascent` is WMMSE unless the links are scalar.
        return ("forecast-ascent" if world.shape[1:] == (1, 1, 1) else "mxl-sum-rate",)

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

    def reward_divisor(self, world: World) -> float:
        return world.shape.subcarriers * math.log(2)

    def service_text(self, result: Result) -> str:
        return f"{number_text(result.estimate_of('per_link').mean)} a link"

    def service_cells(self, result: Result) -> dict[str, str]:
        return {"bit/s/Hz a link": result.estimate_of("per_link").text()}

    def untrained(self, seat: Any) -> GraphAgent:
        return GraphAgent(seat, initial_graph_weights(np.random.default_rng(0)))

    def board_sections(self, board: "Leaderboard") -> list[str]:
        from mxl_agents.study.timing import share_of

        def shares(names: Sequence[str]) -> dict[str, "Cell"]:
            def cell(name: str, found: "Comparison") -> str:
                is_there = name in found.results
                return share_of(found.results[name], found.results["wmmse"]).text() if is_there else "-"

            return {f"`{name}`": partial(cell, name) for name in names}

        lead = {
            "best classical": lambda found: f"`{board.best_classical(found)}`",
            "learning's difference": board.lead(_POLICY),
        }
        return [
            f"## Every case\n\n{_CASES_KEY}{board.LEAD_KEY}\n",
            board.table(board.scores(["wmmse"]) | shares([_POLICY, UNTRAINED]) | lead | board.episodes),
            "The classical agents, also divided by `wmmse`. A dash: the agent needs several antennas.\n",
            board.table(shares([*_ASCENTS, *_SIMPLE])),
            _time_section(board),
        ]


def _time_section(board: "Leaderboard") -> str:
    from mxl_agents.reports.text import markdown_table
    from mxl_agents.study.methods import with_all_seeds
    from mxl_agents.study.timing import TIMING_ROUNDS, draw_timed, timed

    names, cases = list(dict.fromkeys(name for line in _TIMED.values() for name in line)), {}
    for found in (one for one in board.comparisons if one.title in PRESETS):
        world = build_world(found.title, task=board.suite.task).shortened(_TIMED_FRAMES)
        agents = {
            name: with_all_seeds(name, world, board.methods.values()) for name in playable(world, names)[0]
        }
        cases[found.title] = timed(agents, "wmmse", world, board.seeds)
    draw_timed(cases, _TIMED, "sum rate over that of wmmse", path := board.figure_path("time"))
    verdicts = []
    for title, results in cases.items():
        in_time = [name for name, own in results.items() if own.decision_s <= results[_POLICY].decision_s]
        best = max(in_time, key=lambda name: results[name].share.mean)
        verdicts.append(f"- `{title}`: `{best}`\n")
    rows = [
        [
            f"`{name}`",
            *(
                f"{own[name].share.mean:.3f} ({1e3 * own[name].decision_s:.3g})" if name in own else "-"
                for own in cases.values()
            ),
        ]
        for name in names
    ]
    key = _TIME_KEY.format(frames=_TIMED_FRAMES, rounds=TIMING_ROUNDS, figure=path.name, policy=_POLICY)
    table = markdown_table(["agent", *cases], rows)
    return f"## Rate against decision time\n\n{key}\n{''.join(verdicts)}\n{table}"


SUITE = SumRateSuite("sum-rate")
SUM_RATE_AGENTS = (*SUITE.baselines, *SUITE.shipped)
