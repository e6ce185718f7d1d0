"""The paper's eleven panels, for one drop."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from mxl_agents.paper.experiments import Experiment, Regret
from mxl_agents.results.canvas import Canvas, finished
from mxl_gym.support import Array, plain_style

_PANELS = {
    "static": ("loss", "power", "rate", "regret"),
    "noisy": ("power", "rate", "regret"),
    "mobile": ("gain", "power", "mean rate", "regret"),
}
_TITLES = {"static": "Static channels", "noisy": "Static channels, noisy gradients", "mobile": "Moving users"}
_SOLVED_PREFIXES = 16
_FLOOR_W = 1e-12


def _dbm(watts: Array) -> Array:
    return 10 * np.log10(np.maximum(watts, _FLOOR_W)) + 30


def _lines(axes: Axes, values: Array, style: str = "solid", width: float = 1.2) -> None:
    for connection, line in enumerate(values):
        axes.plot(np.arange(1, len(line) + 1), line, color=f"C{connection}", linestyle=style, linewidth=width)


def _key(axes: Axes, **labels: str) -> None:
    handles = [
        axes.plot([], [], color="grey", linestyle=style, label=text)[0] for style, text in labels.items()
    ]
    axes.legend(handles=handles, fontsize=8, loc="upper right", ncols=2, frameon=False)
    low, high = axes.get_ylim()
    axes.set_ylim(low, high + 0.1 * (high - low))


def _draw_regret(axes: Axes, experiment: Experiment) -> None:
    regrets = [Regret(experiment, 0, connection) for connection in range(len(experiment.max_power_w))]
    for regret in regrets:
        regret.first_negative()
        for frames in np.unique(np.geomspace(1, len(regret.frames), _SOLVED_PREFIXES).astype(int)):
            regret.solve(frames)
    curves = np.array([regret.lower for regret in regrets])
    _lines(axes, _dbm(curves))
    for corrected, style in ((False, "dashed"), (True, "dotted")):
        _lines(axes, _dbm(np.array([regret.bound(corrected) for regret in regrets])), style, 0.9)
    bottom = _dbm(np.abs(curves[:, -1])).min() - 8
    axes.set(title="Average regret, where positive", ylabel="dBm", ylim=(bottom, None))
    _key(axes, dashed="paper's bound", dotted="corrected bound")


def _draw(axes: Axes, panel: str, experiment: Experiment, name: str) -> None:
    power_w, ratio = experiment.power_w[0], experiment.rate_ratio[0]
    if panel == "regret":
        _draw_regret(axes, experiment)
    elif panel == "loss":
        _lines(axes, experiment.loss[0])
        axes.set(title="Loss", ylabel="W", ylim=0)
    elif panel == "gain":
        _lines(axes, 10 * np.log10(experiment.gains) + experiment.settings.noise_dbm - 30, width=0.9)
        axes.set(title="Channel gain, tr HH†", ylabel="dB")
    elif panel == "power":
        _lines(axes, _dbm(power_w))
        _lines(axes, _dbm(np.broadcast_to(experiment.max_power_w[:, None], power_w.shape)), "dashed", 0.9)
        axes.set(title="Transmit power", ylabel="dBm")
        if name != "mobile":
            _lines(
                axes,
                _dbm(np.broadcast_to(experiment.oracle_power_w[0, :, -1:], power_w.shape)),
                "dotted",
                0.9,
            )
        _key(axes, dashed="maximum", **({} if name == "mobile" else {"dotted": "optimum"}))
    else:
        averaged = panel == "mean rate"
        _lines(axes, ratio.cumsum(axis=-1) / np.arange(1, ratio.shape[-1] + 1) if averaged else ratio)
        axes.axhline(1.0, color="black", linewidth=0.7)
        axes.set(title="Time-averaged rate over target" if averaged else "Rate over target")
    axes.set_xlabel("frame")
    axes.grid(alpha=0.25)


@plain_style()
def draw_experiment(name: str, experiment: Experiment, seed: int, path: Path) -> None:
    panels, users = _PANELS[name], len(experiment.max_power_w)
    square = len(panels) == 4
    figure = Canvas(figsize=(10, 6.6) if square else (12, 3.9), layout="constrained")
    for axes, panel in zip(np.ravel(figure.subplots(*((2, 2) if square else (1, 3)))), panels, strict=True):
        _draw(axes, panel, experiment, name)
    notes = {
        "static": [""] * users,
        "noisy": [f": noise {level:g} V" for level in experiment.settings.each("gradient_noise", users)],
        "mobile": [f": {speed:g} km/h" for speed in experiment.settings.speeds_kmh],
    }[name]
    handles = [Line2D([], [], color=f"C{u}", label=f"connection {u}{note}") for u, note in enumerate(notes)]
    figure.legend(handles=handles, loc="outside lower center", ncols=users, frameon=False)
    figure.suptitle(f"{_TITLES[name]} (seed {seed})")
    finished(figure, path)
