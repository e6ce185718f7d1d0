"""What the interfaces call to render, and a scene as text. matplotlib is loaded only for a picture."""

import math
from collections import deque
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from mxl_gym.errors import InputError, suggest
from mxl_gym.rendering.scene import FRAMES_A_SECOND, HISTORY_FRAMES, Moment, Scene, moment_of, scene_of
from mxl_gym.simulator.network import Network
from mxl_gym.support.arrays import Array
from mxl_gym.support.users import for_stdout
from mxl_gym.world import World

if TYPE_CHECKING:
    from mxl_gym.rendering.picture import Picture

_BARS = " ▁▂▃▄▅▆▇█"
_MOST_BARS = 64
RENDER_METADATA: dict[str, Any] = {
    "render_modes": ["rgb_array", "human", "ansi"],
    "render_fps": FRAMES_A_SECOND,
}
Rendered: TypeAlias = Array | str | None  # a picture, a text, or nothing where a window shows it


def _position_text(scene: Scene, index: int) -> str:
    if "positions_m" not in scene.motion:
        return ""
    east_m, north_m = scene.motion["positions_m"][index, -2:]
    return f" {f'{east_m:.1f}, {north_m:.1f}':>16}"


def _status_lines(scene: Scene) -> list[str]:
    has_targets = scene.world.task_object.has_targets
    heading = f"  {'connection':>10} {'power (W)':>10} {'limit (W)':>10} {'rate (nats)':>12}"
    stations, has_stations = scene.stations, bool(scene.stations or scene.world.hands_over)
    lines = [heading + f" {'target':>9}" * has_targets + f" {'station':>8}" * has_stations]
    lines[0] += f" {'Mbit/s so far':>14}" * (scene.mean_mbps is not None)
    lines[0] += f" {'backlog (kbit)':>15}" * (scene.backlog_kbit is not None)
    lines[0] += f" {'x, y (m)':>16}" * ("positions_m" in scene.motion)
    for index, status in enumerate(scene.status):
        mark = "*" if index == scene.focal else " "
        lines.append(
            f"{mark} {scene.world.connection_number(index):>10} {status['power_w']:>10.3g} "
            f"{status['max_power_w']:>10.3g} {status['rate_nats']:>12.4g}"
            + f" {status['target_nats']:>9.4g}" * has_targets
            + f" {status['station']:>8}" * has_stations
            + ("" if scene.mean_mbps is None else f" {scene.mean_mbps[index]:>14.3g}")
            + ("" if scene.backlog_kbit is None else f" {scene.backlog_kbit[index]:>15.0f}")
            + _position_text(scene, index)
            + ("" if status["active"] else "  away")
        )
    if stations and stations.has_budget:
        spent = " ".join(f"{spent_w:.3g}" for spent_w in stations.totals(scene.status["power_w"]))
        lines.append(f"the stations spend {spent} W, of {stations.power_w:.3g} W each")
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
        has_files = scene.backlog_kbit is not None
        total = (
            f"{scene.status['loss'].sum():.0f} files wait"
            if has_files
            else f"team score {scene.team_score:.3f}"
        )
        bars = [
            f"{total}; power by subcarrier",
            *_power_bars(names, scene.subcarrier_powers_w),
        ]
    else:
        names = [f"eigenmode {mode + 1}" for mode in range(scene.mode_powers_w.shape[1])]
        bars = ["* power by subcarrier", *_power_bars(names, scene.mode_powers_w.T)]
    of_task = [scene.task_state.describe(scene.of_task)] if scene.task_state else []
    of_task += [
        f"{name} {np.array2string(np.asarray(own), precision=4)}" for name, own in scene.own_state.items()
    ]
    return for_stdout("\n".join([title, *_status_lines(scene), *bars, *of_task]) + "\n")


class Renderer:
    """Keeps each network's recent frames. In "human" mode it shows the first network as it plays."""

    def __init__(self, world: World, network: Network, mode: str) -> None:
        self._world, self._network, self._mode = world, network, mode
        self._histories: list[deque[Moment]] = [deque(maxlen=HISTORY_FRAMES) for _ in range(network.envs)]
        self._recorded_frames = np.zeros(network.envs, np.int64)
        self._picture: Picture | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_picture": None}

    def record(self) -> None:
        """Note the last frame of the networks that have played since the last call."""
        state = self._network.state
        for env, history in enumerate(self._histories):
            if state.frames[env] == 0:
                history.clear()
            elif state.frames[env] != self._recorded_frames[env]:
                history.append(moment_of(self._world, self._network, env))
        self._recorded_frames = state.frames.copy()
        if self._mode == "human":
            self.render(0)

    def render(self, env: int) -> Rendered:
        """The last frame of network `env`."""
        self._network.require_started()
        scene = scene_of(self._world, self._network, env, self._histories[env])
        if self._mode == "ansi":
            return scene_text(scene)
        if self._picture is None:
            from mxl_gym.rendering.picture import Picture

            self._picture = Picture(window=self._mode == "human")
        return self._picture.draw(scene)

    def close(self) -> None:
        if self._picture is not None:
            self._picture.close()
        self._picture = None


def renderer(world: World, network: Network, mode: str | None) -> Renderer | None:
    """The renderer for an interface's `render_mode`; None if that is None."""
    modes = RENDER_METADATA["render_modes"]
    if mode is not None and mode not in modes:
        raise InputError(f"unknown render_mode {mode!r}; {suggest(mode, modes)}")
    return None if mode is None else Renderer(world, network, mode)
