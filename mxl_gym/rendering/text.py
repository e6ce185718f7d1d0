"""A scene as text."""

import math

import numpy as np

from mxl_gym.rendering.scene import Scene
from mxl_gym.support.arrays import Array
from mxl_gym.support.output import for_stdout

_BARS = " ▁▂▃▄▅▆▇█"
_MOST_BARS = 64


def _table(scene: Scene) -> list[str]:
    has_targets = scene.world.task_object.has_targets
    heading = f"  {'connection':>10} {'power (W)':>10} {'limit (W)':>10} {'rate (nats)':>12}"
    lines = [heading + f" {'target':>9}" * has_targets]
    for index, status in enumerate(scene.status):
        mark = "*" if index == scene.focal else " "
        lines.append(
            f"{mark} {scene.world.connection_number(index):>10} {status['power_w']:>10.3g} "
            f"{status['max_power_w']:>10.3g} {status['rate_nats']:>12.4g}"
            + f" {status['target_nats']:>9.4g}" * has_targets
            + ("" if status["active"] else "  away")
        )
    return lines


def _power_bars(names: list[str], powers_w: Array) -> list[str]:
    """A line for each name, from its row of (names, K)."""
    heights = np.ceil(powers_w / max(powers_w.max(), 1e-300) * (len(_BARS) - 1) - 1e-6).astype(int)
    stride = math.ceil(heights.shape[1] / _MOST_BARS)
    return [
        f"  {name} |{''.join(_BARS[height] for height in row[::stride])}|"
        for name, row in zip(names, heights, strict=True)
    ]


def scene_text(scene: Scene) -> str:
    """A table of all connections, then the focal one's or the team's power on each subcarrier as bars."""
    title = f"frame {scene.frame} of {scene.world.episode_frames}"
    if scene.focal is None:
        names = [f"{scene.world.connection_number(index):>10}" for index in range(len(scene.status))]
        bars = [
            f"team score {scene.team_score:.3f}; power by subcarrier",
            *_power_bars(names, scene.subcarrier_powers_w),
        ]
    else:
        names = [f"eigenmode {mode + 1}" for mode in range(scene.mode_powers_w.shape[1])]
        bars = ["* power by subcarrier", *_power_bars(names, scene.mode_powers_w.T)]
    of_task = [scene.task_state.describe(scene.of_task)] if scene.task_state else []
    return for_stdout("\n".join([title, *_table(scene), *bars, *of_task]) + "\n")
