"""What our leaderboards measure beyond their cases: games, decision times, curves and link adaptation."""

from functools import partial

import numpy as np
import pandas
from ratios import in_turns
from timing import decision_times_s
from waiting import decider

from mxl_agents import (
    Result,
    Runs,
    compare,
    difference,
    evaluate,
    evaluate_game,
    make,
    tune,
    tune_settings,
    vary,
)
from mxl_agents.catalogue import reference_for
from mxl_agents.evaluation.leaderboard import board_agents, board_lineup, with_all_seeds
from mxl_agents.results.board import case_rows
from mxl_agents.results.curves import point_estimate
from mxl_agents.suite import UNTRAINED, suite_of
from mxl_agents.support.values import parameters_text
from mxl_agents.tuned import is_tuned_for
from mxl_gym import TaskVectorEnv, build_world

GAME, DECISIONS = "all seats", "decision times"
HOLDING_COSTS = (0.001, 0.005, 0.0125, 0.04, 0.12)  # along the curve of power against delay
TIMED_FRAMES = 20
# The lines of the figure of rate against time, with the agents on each.
TIMED = {
    "wmmse, 10 to 1,000 iterations": (
        "wmmse:iterations=10",
        "wmmse:iterations=30",
        "wmmse",
        "wmmse:iterations=1000",
    ),
    "wmmse, 1 to 100 starts": ("wmmse", "wmmse:starts=10", "wmmse:starts=100"),
    "forecast-ascent, 16 to 1,000 iterations": (
        "forecast-ascent:iterations=16",
        "forecast-ascent:iterations=30",
        "forecast-ascent",
        "forecast-ascent:starts=10",
    ),
    **{
        name: (name,)
        for name in (
            "fractional-programming",
            "greedy",
            "learned-sum-rate",
            UNTRAINED,
            "mxl-sum-rate",
            "zero-forcing",
            "mmse",
            "full-power",
            "random",
        )
    },
}
TIMED_AGENTS = list(dict.fromkeys(name for line in TIMED.values() for name in line))
LINK_AGENTS = ("proportional-fair", "mxl-cells", "cell-pricing", "learned-cells")
LINK_CASES = {
    "3 km/h": {},
    "30 km/h": {"speed_kmh": 30},
    "the last report": {"csi": "last"},
    "handover": {"scenario": "handover"},
}
PERCENTILES = (1, 2, *range(5, 100, 5), 98)
EFFORT_EPISODES = {7: 100, 19: 25}  # by the number of cells
EFFORTS = (
    "cell-pricing",
    "cell-pricing:iterations=3",
    "cell-pricing:starts=1,iterations=3",
    "cell-pricing:starts=1,iterations=1",
    "mxl-cells",
    "learned-cells",
)


def _game(name, world, seeds, methods):
    """Each connection's result when all play this agent. They play one training run at a time."""

    def played(agent):
        return evaluate_game(
            [make(agent, world, seat) for seat in range(len(world.connections))], world, seeds
        )

    agent = with_all_seeds(name, world, methods)
    if not isinstance(agent, Runs):
        return played(agent)
    by_seat = zip(*map(played, agent.agents.values()), strict=True)
    return [Result.of_runs(dict(zip(agent.agents, results, strict=True))) for results in by_seat]


def game_rows(seeds, methods):
    """Every connection plays the reference, and then `learned`."""
    world = build_world()
    reference = reference_for(world)
    games, rows = {name: _game(name, world, seeds, methods) for name in (reference, "learned")}, []
    for name, results in games.items():
        for connection, (result, base) in enumerate(zip(results, games[reference], strict=True)):
            row = {"agent": name, "connection": connection}
            row["score"], row["score_ci95"] = result.estimate
            row["difference"], row["difference_ci95"] = difference(result, base)
            quarters = np.array_split(result.score_curve.mean(axis=0), 4)
            rows.append(row | {f"quarter_{place}": part.mean() for place, part in enumerate(quarters)})
    return pandas.DataFrame(rows)


def decision_rows():
    times_s = decision_times_s(suite_of("single").roster.agents, build_world())
    return pandas.DataFrame({"agent": list(times_s), "decision_s": list(times_s.values())})


def delay_rows(holding_cost, seeds, methods):
    world, rows = build_world(task="queue"), []
    agents = {name: with_all_seeds(name, world, methods) for name in board_agents("queue")}
    (found,) = vary("holding_cost", [holding_cost], agents, world, seeds, jobs=1).comparisons
    for name in found.results:
        row = {"agent": name, "holding_cost": holding_cost}
        for measure in ("delay_ms", "power_w", "relative_loss"):
            row[measure], row[f"{measure}_ci95"] = point_estimate(found, name, measure)
        rows.append(row)
    return pandas.DataFrame(rows)


def timed_rows(preset, seeds, methods):
    world = build_world(preset, task="sum-rate").shortened(TIMED_FRAMES)
    agents = board_lineup(world, [name for name in TIMED_AGENTS if name != UNTRAINED], methods)
    found, names = (
        compare(agents, world, seeds, tune=False),
        [name for name in TIMED_AGENTS if name in agents],
    )
    table = case_rows(found, names).set_index("agent").loc[names, ["share", "share_ci95"]]
    times_s = decision_times_s([name for name in names if name != UNTRAINED], world)
    times_s[UNTRAINED] = times_s["learned-sum-rate"]  # the same work
    return table.assign(preset=preset, decision_s=pandas.Series(times_s)).reset_index()


def link_rows(title, settings, seeds):
    """Each agent under the default link adaptation, and under the one that is best for it."""
    world, rows = build_world(task="cells", **settings), []
    for name in LINK_AGENTS:
        is_tuned = not is_tuned_for(world) and name in ("mxl-cells", "cell-pricing")
        agent = f"{name}:{parameters_text(tune(name, world))}" if is_tuned else name
        tuned = tune_settings(agent, world)
        usual, own = (evaluate(agent, one, seeds) for one in (world, world.varied(**tuned)))
        row = {"agent": name, "link_case": title, "score": usual.score.mean(), **tuned}
        row["tuned"], row["tuned_ci95"] = own.estimate
        quantiles = {} if "traffic" in settings else _user_quantiles(usual)
        rows.append(row | {f"quantile_{share}": mbps for share, mbps in quantiles.items()})
    return pandas.DataFrame(rows)


def _user_quantiles(result):
    of_users, _ = suite_of("cells").scoring.user_plots["throughput"]
    return dict(zip(PERCENTILES, np.percentile(result.of_losses(of_users), PERCENTILES), strict=True))


def effort_rows(cells, seeds):
    world = build_world(task="cells", cells=cells)
    seeds = seeds[: EFFORT_EPISODES[cells]]
    batch = TaskVectorEnv(EFFORT_EPISODES[cells], world.shortened(50), task="cells")
    results = {name: evaluate(name, world, seeds) for name in EFFORTS}
    times_us = in_turns([decider(name, batch, 1) for name in EFFORTS], 7).min(axis=0)
    rows = []
    for (name, result), time_us in zip(results.items(), times_us, strict=True):
        paired, size = difference(result, results["cell-pricing"]), results["cell-pricing"].score.mean()
        row = {"agent": name, "cells": cells, "decision_s": time_us / 1e6}
        rows.append(row | {"share": 1 + paired.mean / size, "share_ci95": paired.half_width / size})
    return pandas.DataFrame(rows)


def transfer_rows(seeds, methods):
    """`learned-cells` under file traffic with each of its weights, beside `cell-pricing`."""
    world = suite_of("cells+files").world()
    trained_on = {"files": world, "full buffers": build_world(task="cells")}
    agents = {what: with_all_seeds("learned-cells", own, methods) for what, own in trained_on.items()}
    rows = case_rows(compare(agents | {"cell-pricing": "cell-pricing"}, world, seeds), ["cell-pricing"])
    return rows[rows["agent"].isin(trained_on)][["agent", "score", "score_ci95", "lead", "lead_ci95"]]


def extra_jobs(task, seeds, methods):
    """By their cases' titles, and how many may run at once: times are taken on a quiet machine."""
    if task == "single":
        return {GAME: partial(game_rows, seeds, methods), DECISIONS: decision_rows}, 1
    if task == "queue":
        return {
            f"holding cost {cost}": partial(delay_rows, cost, seeds, methods) for cost in HOLDING_COSTS
        }, None
    if task == "cells":
        links = {
            f"link adaptation, {title}": partial(link_rows, title, own, seeds)
            for title, own in LINK_CASES.items()
        }
        return links | {
            f"time on {count} cells": partial(effort_rows, count, seeds) for count in EFFORT_EPISODES
        }, 1
    if task == "cells+files":
        return {
            "training": partial(transfer_rows, seeds, methods),
            "link adaptation": partial(link_rows, "default", {"traffic": "files"}, seeds),
        }, None
    presets = suite_of(task).roster.tuned_presets if task == "sum-rate" else ()
    return {f"time on {preset}": partial(timed_rows, preset, seeds, methods) for preset in presets}, 1
