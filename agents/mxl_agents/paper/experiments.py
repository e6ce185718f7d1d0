"""All four connections play cold MXL, and every frame is kept."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mxl_agents.baselines.gradient import MXL
from mxl_agents.evaluation.arenas import BareArena
from mxl_agents.evaluation.loop import play
from mxl_agents.evaluation.players import Player
from mxl_gym import Scenario, build_world, load_scenario
from mxl_gym.control import (
    Objective,
    best_fixed,
    loss_and_gradient,
    oracle,
    rate_and_gradient,
    regret_bound,
    spectrum,
    total_power_w,
)
from mxl_gym.support import Array

EXPERIMENTS = ("static", "noisy", "mobile")
DROPS_A_BATCH = 25  # every frame of them is in memory at once
_RELATIVE_GAP = 1e-3


@dataclass(frozen=True)
class Experiment:
    """Arrays are (drop, connection, frame, ...)."""

    settings: Scenario
    max_power_w: Array  # (connection,)
    loss: Array
    power_w: Array
    rate_ratio: Array
    channels: Array
    target_nats: Array
    tolerance: Array
    oracle_loss: Array
    oracle_power_w: Array
    gradient_norm: Array  # (drop, connection): the largest met, plus the noise's rms norm
    gains: Array  # (connection, frame): tr H H^H of the own link over the noise, for a lone drop


def in_batches(seeds: Sequence[int]) -> list[Sequence[int]]:
    """The seeds in parts that one experiment can hold."""
    return [seeds[first : first + DROPS_A_BATCH] for first in range(0, len(seeds), DROPS_A_BATCH)]


def run_experiment(name: str, seeds: Sequence[int], **changes: Any) -> Experiment:
    """Play the preset `paper-<name>`, with `changes`, on a drop for each seed."""
    settings = load_scenario(f"paper-{name}", **changes)
    users = settings.connections
    arena = BareArena(build_world(settings), range(users))
    frames, gains = [], []
    for frame in play([Player(MXL(seat, settings.background_eta)) for seat in arena.seats], arena, seeds):
        frames.append(frame.infos)
        if len(seeds) == 1:
            gains.append(np.einsum("uukij->u", np.abs(arena.episodes.links()) ** 2))
    kept = {
        key: np.array([[info[key] for info in infos] for infos in frames]).swapaxes(0, 2)
        for key in frames[0][0]
    }
    channels, objective = kept["effective_channel"], Objective(kept["target_nats"], kept["tolerance"])
    best = oracle(channels, objective, kept["max_power_w"])
    _, gradients = loss_and_gradient(channels, kept["covariance"], objective)
    eigenvalues, _ = spectrum(gradients)
    norms = np.abs(eigenvalues).max(axis=(2, 3, 4))
    return Experiment(
        settings=settings,
        max_power_w=kept["max_power_w"][0, :, 0],
        loss=kept["loss"],
        power_w=kept["power_w"],
        rate_ratio=kept["rate_nats"] / kept["target_nats"],
        channels=channels,
        target_nats=kept["target_nats"],
        tolerance=kept["tolerance"],
        oracle_loss=best.loss,
        oracle_power_w=best.power_w,
        gradient_norm=norms + settings.each("gradient_noise", users),
        gains=np.transpose(gains),
    )


class Regret:
    """One connection's average regret after every number of frames, from few hindsight problems.

    Any fixed covariance gives a lower bound on the regret of every prefix, and the per-frame oracle an upper
    bound. A prefix is solved only where the two leave a question open.
    """

    def __init__(self, experiment: Experiment, drop: int, connection: int) -> None:
        own = drop, connection
        self._channels, self._loss = experiment.channels[own], experiment.loss[own]
        self._objective = Objective(experiment.target_nats[own], experiment.tolerance[own])
        self._max_power_w, self._norm = experiment.max_power_w[connection], experiment.gradient_norm[own]
        self._eta = experiment.settings.background_eta
        self.frames = np.arange(1, len(self._loss) + 1)
        self.lower = np.full(len(self._loss), -np.inf)
        self.upper = np.cumsum(self._loss - experiment.oracle_loss[own]) / self.frames
        self._solved = np.zeros(len(self._loss), bool)
        self.against_whole_run = self.solve(len(self._loss))

    def solve(self, frames: int) -> Array:
        """Find the best profile for the first frames, and return the average regret against it."""
        best = best_fixed(
            self._channels[:frames], self._objective.first(frames), self._max_power_w, None, _RELATIVE_GAP
        )
        rates_nats = rate_and_gradient(self._channels, best.covariance)[0]
        regret = (
            np.cumsum(self._loss - self._objective.loss(total_power_w(best.covariance), rates_nats))
            / self.frames
        )
        self.lower = np.maximum(self.lower, regret)
        self.upper[frames - 1], self._solved[frames - 1] = regret[frames - 1] + best.gap, True
        return regret

    def bound(self, corrected: bool) -> Array:
        _, count, _, m = self._channels.shape
        return regret_bound(
            self.frames, self._max_power_w, count * m, self._eta, self._norm, corrected=corrected
        )

    def largest_share_of_bound(self, corrected: bool) -> float:
        """An upper bound on max(regret / bound), which is over 1 only if the regret itself is."""
        bound = self.bound(corrected)
        for frames in self.frames[(self.upper > bound) & ~self._solved]:
            self.solve(frames)
        return float((self.upper / bound).max())

    def first_negative(self) -> float:
        """The first prefix whose regret against its own best profile is negative; infinite if none is."""
        while len(open_frames := self.frames[self.lower < 0]):
            if self._solved[open_frames[0] - 1]:
                return float(open_frames[0])
            self.solve(open_frames[0])
        return np.inf
