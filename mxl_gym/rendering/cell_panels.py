"""The picture's two panels for the cells task: who is served where, and what each user has got."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from mxl_gym.rendering.scene import Scene
from mxl_gym.support.arrays import Array

_MOST_LABELLED = (8, 16)  # stations and subbands whose squares have room for numbers
_MOST_NAMED = 2  # users in one square


def draw_schedule(axes: Axes, scene: Scene) -> None:
    stations, powers_w = scene.stations, scene.subcarrier_powers_w
    assert stations
    shares = stations.totals(powers_w.T).T * powers_w.shape[1] / stations.power_w  # (S, K), of the even power
    axes.imshow(np.sqrt(shares), cmap="Blues", vmin=0.0, vmax=np.sqrt(powers_w.shape[1]), aspect="auto")
    is_labelled = (np.array(shares.shape) <= _MOST_LABELLED).all()
    for station, k in np.argwhere(is_labelled & (shares > 0)).tolist():
        users = np.flatnonzero((np.array(stations.of) == station) & scene.is_served[:, k])
        text = " ".join(str(scene.world.connection_number(u)) for u in users[:_MOST_NAMED])
        colour = "white" if shares[station, k] > 0.4 * powers_w.shape[1] else "black"
        axes.text(
            k,
            station,
            text + "+" * (len(users) > _MOST_NAMED),
            ha="center",
            va="center",
            color=colour,
            fontsize=8,
        )
    axes.set(
        xlabel="subband",
        ylabel="station",
        title="Power (darker is more)" + ", and who gets it" * bool(is_labelled),
    )
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1))


def _draw_user_bars(axes: Axes, heights: Array, colours: list[str], top: float, **labels: str) -> None:
    axes.bar(np.arange(len(colours)), heights, 0.7, color=colours)
    axes.set(xlabel="user", xlim=(-1, len(colours)), ylim=(0, 1.05 * top or 1.0), **labels)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, prune="both"))


def draw_throughputs(axes: Axes, scene: Scene, colours: list[str]) -> None:
    assert scene.mean_mbps is not None
    title = f"Throughput so far; its geometric mean is {scene.team_score:.3g} Mbit/s"
    _draw_user_bars(axes, scene.mean_mbps, colours, scene.mean_mbps.max(), ylabel="Mbit/s", title=title)
    axes.axhline(scene.team_score, color="black", linestyle="dashed", linewidth=1)


def draw_backlogs(axes: Axes, scene: Scene, colours: list[str]) -> None:
    service = scene.world.connections[0].service
    assert scene.backlog_kbit is not None
    assert service
    title = f"Backlogs; waiting files: {scene.status['loss'].sum():.0f}"
    top_kbit = max(scene.backlog_kbit.max(), 2 * (service.file_bits or 1) / 1e3)
    _draw_user_bars(axes, scene.backlog_kbit, colours, top_kbit, ylabel="kbit", title=title)
