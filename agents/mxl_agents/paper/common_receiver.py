"""The remark after Theorem 1: where all users send to one receiver, MXL leads to a social optimum."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mxl_agents.baselines.gradient import MXL
from mxl_agents.evaluation.arenas import BareArena
from mxl_agents.evaluation.loop import play
from mxl_agents.evaluation.players import Player
from mxl_agents.results.canvas import Canvas, finished
from mxl_gym import build_world, load_scenario
from mxl_gym.control import (
    Objective,
    Stations,
    coordinate,
    effective_channels,
    oracle,
    sum_rate,
    total_power_w,
)
from mxl_gym.support import Array, plain_style

FIGURE = "common-receiver.png"
USERS, TOLERANCE, FRAMES = 4, 0.5, 2000  # lambda in W/nat
MOST_GAP = 0.002
_SHOWN_FRAMES = np.unique(np.geomspace(1, FRAMES, 24).round().astype(int))
_OBJECTIVE = Objective(1.0, TOLERANCE, "linear")
_MOST_ROUNDS, _LEAST_CHANGE = 500, 1e-9


class CommonReceiver(NamedTuple):
    """What MXL reached on each drop. A gap is a share of the magnitude of the loss that it is measured to."""

    social_gaps: Array  # (drop, shown frame) to the least total power - lambda x sum capacity
    single_user_gaps: Array  # (drop,) in the last frame, to a local optimum of the sum of the own losses
    social_losses_w: Array  # (drop,) in the last frame
    links: Array  # (drop, 1, U, K, N, M)
    max_power_w: Array  # (U,)


def _total_losses_w(links: Array, covariances: Array, stations: Stations) -> Array:
    sum_nats = sum_rate(links, covariances, stations=stations).nats
    return total_power_w(covariances).sum(axis=1) - TOLERANCE * sum_nats


def _least_social_losses_w(links: Array, max_power_w: Array, stations: Stations) -> Array:
    """The users water-fill in turn: coordinate descent on a convex function, which finds the least."""
    drops, _, users, count, _, m = links.shape
    covariances, losses_w = np.zeros((drops, users, count, m, m), complex), np.zeros(drops)
    for _ in range(_MOST_ROUNDS):
        for u in range(users):
            channels = effective_channels(links, covariances, stations=stations)[:, u]
            covariances[:, u] = oracle(channels, _OBJECTIVE, max_power_w[u]).covariance
        before_w = losses_w
        losses_w = _total_losses_w(links, covariances, replace(stations, is_successive=True))
        if (before_w - losses_w <= _LEAST_CHANGE * np.abs(losses_w)).all():
            break
    return losses_w


def run_common_receiver(seeds: Sequence[int]) -> CommonReceiver:
    """Every user plays the paper's MXL from its cold start, and is decoded with the others as noise."""
    world = build_world(
        "static",
        task="team",
        cells=1,
        users_per_cell=USERS,
        utility="linear",
        tolerance=TOLERANCE,
        episode_frames=FRAMES,
    )
    arena, stations = BareArena(world, None, None, True), world.stations
    eta = load_scenario("paper-static").background_eta
    assert stations
    played = []
    for number, frame in enumerate(play([Player(MXL(seat, eta)) for seat in arena.seats], arena, seeds), 1):
        if number in _SHOWN_FRAMES:
            played.append(np.stack([info["covariance"] for info in frame.infos], axis=1))
    links, max_power_w = frame.links, np.array([seat.max_power_w for seat in arena.seats])
    assert links is not None
    # Under successive decoding, the rates add up to the sum capacity.
    social_w = np.array(
        [_total_losses_w(links, own, replace(stations, is_successive=True)) for own in played]
    )
    own_w = _total_losses_w(links, played[-1], stations)
    best_own_w = np.minimum(
        coordinate(links, _OBJECTIVE, 1.0, max_power_w, stations=stations).loss.sum(axis=1), own_w
    )
    least_w = _least_social_losses_w(links, max_power_w, stations)
    return CommonReceiver(
        (1 - social_w / least_w).T, 1 - own_w / best_own_w, social_w[-1], links, max_power_w
    )


@plain_style()
def draw_common_receiver(social_gaps: Array, single_user_gaps: Array, path: Path) -> None:
    figure = Canvas(figsize=(10, 3.9), layout="constrained")
    holds, fails = figure.subplots(1, 2)
    holds.fill_between(
        _SHOWN_FRAMES, *(100 * np.quantile(social_gaps, (0, 1), axis=0)), alpha=0.25, label="all drops"
    )
    holds.plot(_SHOWN_FRAMES, 100 * np.median(social_gaps, axis=0), label="median")
    holds.set(xscale="log", yscale="log", xlabel="frame", ylabel="over the optimum (%)", ylim=(1e-4, None))
    holds.set_title("Total power - lambda x sum capacity")
    fails.ecdf(100 * single_user_gaps, complementary=True, color="C3")
    fails.set(xlabel="over a local optimum (%)", ylabel="share of drops beyond")
    fails.set_title(f"The sum of the single-user losses, in frame {FRAMES:,}")
    holds.axhline(100 * MOST_GAP, color="black", linestyle="dashed", linewidth=0.8, label=f"{MOST_GAP:.1%}")
    holds.legend(frameon=False)
    for axes in (holds, fails):
        axes.grid(alpha=0.25)
    figure.suptitle(f"{USERS} users play MXL at a common receiver ({len(social_gaps)} drops)")
    finished(figure, path)
