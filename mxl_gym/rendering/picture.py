"""A scene drawn with matplotlib: the cell map, power by subcarrier and eigenmode, and the recent frames."""

import sys

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mxl_gym.radio.cells import BORESIGHTS_DEG, from_masts_m
from mxl_gym.rendering.cell_panels import draw_backlogs, draw_schedule, draw_throughputs
from mxl_gym.rendering.scene import FRAMES_A_SECOND, HISTORY_FRAMES, Scene
from mxl_gym.simulator.needs import TaskState
from mxl_gym.support.arrays import Array
from mxl_gym.support.users import plain_style
from mxl_gym.worlds.simulated import SimulatedChannels

_INCHES, _DPI = (11.2, 5.6), 100
_MOST_LABELS, _MOST_DOTS = 8, 100
_COLOURS = 10
_SILENT_SHARE = 1e-6  # of the power limit


def _colour(connection: int) -> str:
    return f"C{connection % _COLOURS}"


def _colours(scene: Scene) -> list[str]:
    """Of each connection. Where they are too many to tell apart, those of a station share one."""
    stations, users = scene.stations, len(scene.status)
    return list(
        map(_colour, stations.of if stations and users > _COLOURS and stations.count > 1 else range(users))
    )


def _draw_cells(axes: Axes, channels: SimulatedChannels, cells: Array) -> Array:
    """Returns where the masts of these `cells` stand, in km."""
    masts_km, angles = channels.rules.masts_m / 1e3, np.arange(6) * np.pi / 3
    corners_km = masts_km[:, None] + channels.rules.cell_radius_m / 1e3 * np.column_stack(
        [np.cos(angles), np.sin(angles)]
    )
    axes.add_collection(PolyCollection(list(corners_km), facecolor="#f4f5f7", edgecolor="#c3c8d0"))
    axes.plot(*masts_km.T, "^", color="#7a828e", markersize=4)
    if channels.layout.sectors > 1:  # the borders between sectors lie opposite their boresights
        borders = np.radians(np.add(BORESIGHTS_DEG, 180))
        inner_radius_km = np.sqrt(0.75) * channels.rules.cell_radius_m / 1e3
        edges_km = inner_radius_km * np.column_stack([np.cos(borders), np.sin(borders)])
        lines_km = [[mast_km, mast_km + edge_km] for mast_km in masts_km for edge_km in edges_km]
        axes.add_collection(LineCollection(lines_km, colors="#c3c8d0", linestyles="dotted", zorder=1))
    own_cells = cells if channels.layout.kind == "uplink" and not channels.stations else ()
    for index, cell in enumerate(own_cells):
        axes.fill(*corners_km[cell].T, color=_colour(index), alpha=0.15)
    return masts_km[cells // channels.layout.sectors]


def _draw_trails(axes: Axes, scene: Scene, step_m: float) -> None:
    """Where each handset has been. A trail breaks where it wraps around."""
    for trail_m, colour in zip(scene.trails_m.swapaxes(0, 1), _colours(scene), strict=True):
        jumps = np.flatnonzero(np.linalg.norm(np.diff(trail_m, axis=0), axis=1) > 2 * step_m)
        axes.plot(
            *np.insert(trail_m, jumps + 1, np.nan, axis=0).T / 1e3, color=colour, linewidth=4, alpha=0.3
        )


def _hold_limits(axes: Axes, channels: SimulatedChannels) -> None:
    """So that the map stands still in a video. A line to a wrapped station may then leave it."""
    settings, rules = channels.settings, channels.rules
    reach_m = (
        np.abs(rules.masts_m).max() + rules.cell_radius_m if settings.has_cells else settings.area_side_m / 2
    )
    limits_km = (-1.05 * reach_m / 1e3, 1.05 * reach_m / 1e3)
    axes.set(adjustable="box", xlim=limits_km, ylim=limits_km)


def _draw_map(axes: Axes, scene: Scene, channels: SimulatedChannels) -> None:
    drop, status, settings = channels.drops[scene.env], scene.status, channels.settings
    drop = drop._replace(
        cells=status["station"], positions_m=scene.motion.get("positions_m", drop.positions_m)
    )
    ends_km = _draw_cells(axes, channels, drop.cells) if settings.has_cells else drop.positions_m[:, 2:] / 1e3
    if settings.wrap_around:  # a line then leads to the nearest image of its mast
        ways_m = from_masts_m(drop.positions_m, channels.rules.masts_m, channels.rules.shifts_m)
        ends_km = (drop.positions_m - ways_m[np.arange(len(ways_m)), drop.cells // settings.sectors]) / 1e3
    title = "Cells and users" if settings.has_cells else "Pairs, with a dot at each receiver"
    is_sending, colours = status["active"], _colours(scene)
    if not scene.world.task_object.has_targets:
        title = f"{title} (hollow: silent)"
        is_sending = status["power_w"] > _SILENT_SHARE * status["max_power_w"]
    if "handovers" in scene.motion:
        title += f"; handovers: {scene.motion['handovers'].sum()}"
    for index, (end_km, position_km) in enumerate(zip(ends_km, drop.positions_m[:, :2] / 1e3, strict=True)):
        colour, focal = colours[index], index == scene.focal
        axes.plot(
            *np.column_stack([position_km, end_km]),
            color=colour,
            linewidth=1 if len(colours) <= _MOST_DOTS else 0.3,
        )
        face = colour if is_sending[index] else "white"
        label = (
            f"{index}: {'up to ' * settings.random_speeds}{settings.speeds_kmh[index]:.4g} km/h"
            + " (agent)" * focal
        )
        axes.plot(
            *position_km,
            "*" if focal else "o",
            color=colour,
            mfc=face,
            ms=13 if focal else 6 if len(colours) <= _MOST_DOTS else 2.5,
            label=label,
        )
    if len(drop.cells) <= _MOST_LABELS and settings.fading != "independent":
        axes.figure.legend(
            *axes.get_legend_handles_labels(), loc="lower left", ncols=_MOST_LABELS, frameon=False, fontsize=9
        )
    axes.set(aspect="equal", adjustable="datalim", xlabel="km", title=title)
    if settings.moving:
        _draw_trails(axes, scene, max(settings.speeds_kmh) / 3.6 * settings.frame_duration_s)
        _hold_limits(axes, channels)
    axes.set_ylabel("km", labelpad=0)  # a lone small cell has long tick labels
    axes.locator_params("x", nbins=6)


def _draw_bars(axes: Axes, scene: Scene, measure: str) -> None:
    """One for each connection."""
    index = np.arange(len(scene.status))
    axes.bar(index, scene.status[measure], 0.6, color=_colours(scene))
    axes.set(xlabel="connection", xlim=(-1, len(index)))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, prune="both"))
    numbers = {place: str(scene.world.connection_number(place)) for place in index.tolist()}
    axes.xaxis.set_major_formatter(lambda place, _: numbers.get(round(place), "") if place % 1 == 0 else "")


def _draw_totals(axes: Axes, scene: Scene) -> None:
    """Where there is no map, its place goes to each connection's power."""
    _draw_bars(axes, scene, "power_w")
    index, name = np.arange(len(scene.status)), "nominal" if scene.world.task_object.has_targets else "max"
    axes.hlines(scene.status[f"{name}_power_w"], index - 0.4, index + 0.4, "black", "dashed", label=name)
    axes.set(ylabel="power (W)", title="Total power")
    axes.margins(y=0.15)  # room for the legend
    axes.legend(loc="upper right", frameon=False)


def _draw_powers(axes: Axes, scene: Scene) -> None:
    focal = scene.world.connections[scene.world.settings.focal]
    count, m = scene.mode_powers_w.shape
    tops_w, edges = scene.mode_powers_w.cumsum(axis=1), np.arange(count + 1) - 0.5
    for mode, colour in reversed(list(enumerate(colormaps["Blues"](np.linspace(0.85, 0.35, m))))):
        axes.stairs(
            tops_w[:, mode], edges, fill=True, color=colour, label=f"eigenmode {mode + 1}" * (mode < 4)
        )
    if count <= 64:
        axes.vlines(edges, 0, 1, "white", linewidth=32 / max(count, 8), transform=axes.get_xaxis_transform())
    if focal.caps_w is not None:
        axes.stairs(focal.caps_w, edges, baseline=None, color="black", linestyle="dashed", label="cap")
    # The axis holds still from frame to frame, and suits an agent that stays far below the nominal power.
    usual_w = min(scene.status["nominal_power_w"][focal.index], scene.peak_power_w or np.inf)
    top_w = max(1.3 * tops_w.max(), 2.0 * usual_w / count)
    number = scene.world.connection_number(focal.index)
    title = f"Connection {number} spends {tops_w[:, -1].sum():.3g} of {focal.max_power_w:.3g} W"
    axes.set(xlabel="subcarrier", ylabel="power (W)", title=title, ylim=(0, top_w), xlim=edges[[0, -1]])
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(loc="upper right", ncols=5, frameon=False, fontsize=9, reverse=True)


def _draw_team_powers(axes: Axes, scene: Scene) -> None:
    """Each subcarrier's bar is stacked by connection, so that who keeps out of whose way can be seen."""
    tops_w = scene.subcarrier_powers_w.cumsum(axis=0)
    count = tops_w.shape[1]
    title = f"The team spends {tops_w[-1].sum():.3g} W, and scores {scene.team_score:.3f}"
    if count == 1:  # one stack would show nothing
        _draw_bars(axes, scene, "rate_nats")
        axes.set(ylabel="rate (nats)", title=title)
        return
    edges = np.arange(count + 1) - 0.5
    for top_w, colour in zip(tops_w[::-1], _colours(scene)[::-1], strict=True):
        axes.stairs(top_w, edges, fill=True, color=colour)
    if count <= 64:
        axes.vlines(edges, 0, 1, "white", linewidth=32 / max(count, 8), transform=axes.get_xaxis_transform())
    axes.set(xlabel="subcarrier", ylabel="power (W)", title=title, xlim=edges[[0, -1]])
    axes.set_ylim(0, 1.1 * tops_w.max() or 1.0)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))


def _draw_rates(axes: Axes, scene: Scene) -> None:
    first = scene.frame - len(scene.rate_ratios)
    for index, (ratios, colour) in enumerate(zip(scene.rate_ratios.T, _colours(scene), strict=True)):
        style = {"linewidth": 2, "zorder": 3} if index == scene.focal else {"linewidth": 0.7, "alpha": 0.45}
        style = {"linewidth": 1} if scene.focal is None else style
        axes.plot(np.arange(first, scene.frame) + 1, ratios, color=colour, **style)
    axes.axhline(1.0, color="black", linestyle="dashed", linewidth=1)
    span = min(HISTORY_FRAMES, scene.world.episode_frames)
    shown = scene.rate_ratios if scene.focal is None else scene.rate_ratios[:, scene.focal]
    top = max(1.6, 1.1 * np.nanmax(shown, initial=0.0))
    axes.set(xlabel="frame", ylabel="rate / target", title="Rate against target")
    axes.set(xlim=(first, first + span), ylim=(0.0, top))


def _draw_team_scores(axes: Axes, scene: Scene) -> None:
    first = scene.frame - len(scene.team_scores)
    axes.plot(np.arange(first, scene.frame) + 1, scene.team_scores, color="black", linewidth=1)
    axes.set(xlabel="frame", ylabel="score", title="The team's score")
    axes.set_xlim(first, first + min(HISTORY_FRAMES, scene.world.episode_frames))
    axes.update_datalim([(first, 0.0)])
    axes.autoscale(axis="y")


def _draw_task_state(axes: Axes, scene: Scene, state: TaskState) -> None:
    first = scene.frame - len(scene.rate_ratios)
    state.draw(axes, np.arange(first, scene.frame) + 1, scene.of_task, _colour(state.connection))
    axes.set_xlim(first, first + min(HISTORY_FRAMES, scene.world.episode_frames))


def _draw_panels(upper: Axes, lower: Axes, scene: Scene) -> None:
    if scene.mean_mbps is not None:
        draw_schedule(upper, scene)
        (draw_throughputs if scene.backlog_kbit is None else draw_backlogs)(lower, scene, _colours(scene))
        return
    (_draw_team_powers if scene.focal is None else _draw_powers)(upper, scene)
    if scene.task_state:
        _draw_task_state(lower, scene, scene.task_state)
    elif scene.focal is None and not scene.world.task_object.has_targets:
        _draw_team_scores(lower, scene)
    else:
        _draw_rates(lower, scene)


class Picture:
    """One figure that is drawn again for each scene: in a window, or into an array."""

    @plain_style()
    def __init__(self, window: bool) -> None:
        self._window = window
        if window:
            from matplotlib import pyplot

            self._figure = pyplot.figure(figsize=_INCHES, dpi=_DPI)
            if self._figure.canvas.required_interactive_framework is None:
                # Not a warning: Gymnasium's checker tries this mode too, and must pass without any.
                print('mxl-gym: no window can open here; use render_mode="rgb_array"', file=sys.stderr)
        else:
            self._figure = Figure(figsize=_INCHES, dpi=_DPI)
            self._canvas = FigureCanvasAgg(self._figure)
        margins = {"left": 0.06, "right": 0.98, "top": 0.93, "bottom": 0.14, "hspace": 0.5, "wspace": 0.18}
        self._axes = self._figure.subplot_mosaic(
            [["network", "powers"], ["network", "rates"]], gridspec_kw=margins, width_ratios=(1, 1.2)
        )

    @plain_style()
    def draw(self, scene: Scene) -> Array | None:
        """The picture as (height, width, 3) bytes, or None if it went to the window."""
        self._figure.legends.clear()
        for axes in self._axes.values():
            axes.clear()
            axes.spines[["top", "right"]].set_visible(False)
        if isinstance(channels := scene.channels, SimulatedChannels) and channels.layout.kind != "symmetric":
            _draw_map(self._axes["network"], scene, channels)
        else:
            _draw_totals(self._axes["network"], scene)
        _draw_panels(self._axes["powers"], self._axes["rates"], scene)
        if not self._window:
            self._canvas.draw()
            return np.asarray(self._canvas.buffer_rgba())[..., :3].copy()
        if self._figure.canvas.required_interactive_framework is not None:
            from matplotlib import pyplot

            pyplot.pause(1 / FRAMES_A_SECOND)
        return None

    def close(self) -> None:
        if self._window:
            from matplotlib import pyplot

            pyplot.close(self._figure)
