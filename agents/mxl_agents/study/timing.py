"""How long agents take to decide, and what they reach in that time."""

import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.ticker import FormatStrFormatter, LogLocator

from mxl_agents.catalogue import make
from mxl_agents.reports.canvas import Canvas, finished, label
from mxl_agents.result import Estimate, Result, difference
from mxl_agents.study.comparing import compare
from mxl_gym import TaskEnv, World
from mxl_gym.support import plain_style

_MARKERS = "osD^v*PX<>h"
_LEAST_SHOWN_SHARE = 0.9
TIMING_ROUNDS = 15


class Timed(NamedTuple):
    share: Estimate  # of the reference's score
    decision_s: float


def decision_time_s(name: str, world: World) -> float:
    """The median `predict` of this agent on one observation, over an episode."""
    env = TaskEnv(world, task=world.task)
    agent, observation, spent_s = make(name, env), env.reset(seed=0)[0], []
    for _ in range(world.episode_frames):
        start_s = time.perf_counter()
        action = agent.predict(observation)[0]
        spent_s.append(time.perf_counter() - start_s)
        observation = env.step(action)[0]
    return float(np.median(spent_s))


def decision_times_s(names: Sequence[str], world: World) -> dict[str, float]:
    """Each agent's `decision_time_s`, comparable even on a machine whose speed drifts."""
    # Agents take turns, and each keeps its best round, because other programs can only add time.
    rounds_s = [[decision_time_s(name, world) for name in names] for _ in range(TIMING_ROUNDS)]
    return dict(zip(names, np.min(rounds_s, axis=0).tolist(), strict=True))


def share_of(result: Result, reference: Result) -> Estimate:
    """The mean score over the reference's. The interval is that of their paired difference."""
    paired, size = difference(result, reference), float(reference.score.mean())
    return Estimate(1 + paired.mean / size, paired.half_width / abs(size))


def timed(agents: Mapping[str, Any], yardstick: str, world: World, seeds: range) -> dict[str, Timed]:
    """For `agents` whose labels are names that `make` takes. Shares are of the score of `yardstick`."""
    found = compare(agents, world, seeds, tune=False)
    return {
        name: Timed(share_of(found.results[name], found.results[yardstick]), decision_s)
        for name, decision_s in decision_times_s(list(agents), world).items()
    }


@plain_style()
def draw_timed(
    cases: Mapping[str, Mapping[str, Timed]], lines: Mapping[str, Sequence[str]], what: str, path: Path
) -> None:
    """A panel for each of the `cases`, with `lines` through the agents they name. `what` is the y axis."""
    figure = Canvas(figsize=(10, 3.4 * -(-len(cases) // 2)), layout="constrained")
    panels = figure.subplots(-(-len(cases) // 2), 2, squeeze=False).ravel()
    entries = {}
    for axes, (title, results) in zip(panels, cases.items(), strict=False):
        for place, (line, names) in enumerate(lines.items()):
            points = [results[name] for name in names if name in results]
            if max((one.share.mean for one in points), default=0.0) >= _LEAST_SHOWN_SHARE:
                (entries[place],) = axes.plot(
                    [1e3 * one.decision_s for one in points],
                    [one.share.mean for one in points],
                    marker=_MARKERS[place % len(_MARKERS)],
                    color=f"C{place % 10}",
                    label=label(line),
                )
        shares = [one.share.mean for one in results.values() if one.share.mean >= _LEAST_SHOWN_SHARE]
        margin = 0.08 * np.ptp(shares) + 1e-4
        axes.axhline(1.0, color="0.6", linewidth=0.6, zorder=0)
        axes.set(title=label(title), xscale="log", xlabel="decision time (ms)", ylabel=what)
        axes.set_ylim(min(shares) - margin, max(shares) + margin)
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))  # the times may span only one power of ten
        axes.xaxis.set_major_formatter(FormatStrFormatter("%g"))
        axes.tick_params(which="minor", labelbottom=False)
    handles = [entries[place] for place in sorted(entries)]
    figure.legend(handles=handles, loc="outside lower center", ncols=4, frameon=False)
    finished(figure, path)
