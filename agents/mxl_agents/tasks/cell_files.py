"""The cells task with file traffic: the same agents and training, with delays as its measures."""

from collections.abc import Mapping

import numpy as np

from mxl_agents.results.delays import TAIL_DELAY, Waits
from mxl_agents.suite import Case, Column, Episode, Ranking, Scoring, Suite
from mxl_agents.tasks import cells
from mxl_gym import InputError, Seat
from mxl_gym.support import Array


def _sizes(seat: Seat) -> tuple[int, float]:
    """The bits of a file, and the ms of a frame."""
    assert seat.service
    assert seat.service.file_bits
    return seat.service.file_bits, 1e3 * seat.service.frame_duration_s


def _user_waits(arrived_bits: Array, delivered_bits: Array, file_bits: int) -> tuple[Array, Array, Array]:
    """The `Waits` of one user's files, and the bits that each file of those parts got."""
    frames, files = Waits.of(arrived_bits.cumsum() / file_bits, delivered_bits // file_bits)
    before_bits = file_bits * (files.cumsum() - files)
    return frames, files, np.clip((delivered_bits[-1] - before_bits) / files, 0.0, file_bits)


def _episode_measures(episode: Episode, file_bits: int, frame_ms: float) -> dict[str, float]:
    users = zip(episode["arrived_bits"].T, episode["delivered_bits"].T, strict=True)
    parts = [_user_waits(*own, file_bits) for own in users]
    frames, files, got_bits = map(np.concatenate, zip(*parts, strict=True))
    return {
        "delay_p95_ms": frame_ms * Waits(frames, files).mean_and_tail()[1],
        "perceived_mbps": np.average(got_bits / (frames * frame_ms), weights=files) / 1e3,
        "unfinished_share": np.ceil(episode["backlog_bits"][-1] / file_bits).sum() / files.sum(),
    }


def _measured(seat: Seat, means: Mapping[str, Array], episodes: list[Episode]) -> dict[str, Array]:
    found = [_episode_measures(episode, *_sizes(seat)) for episode in episodes]
    block_errors = cells.SUITE.scoring.measured(seat, means, episodes)["block_errors"]
    return {name: np.array([own[name] for own in found]) for name in found[0]} | {
        "block_errors": block_errors
    }


def _files_a_ms(seat: Seat, episodes: list[Episode]) -> Array:
    """How many arrived for a user. By Little's law, its waiting files over these are the mean delay."""
    file_bits, frame_ms = _sizes(seat)
    files = np.array([episode["arrived_bits"].mean() for episode in episodes]) / file_bits
    if not files.all():
        raise InputError("an episode had no file, and so has no delay; raise load_mbps or episode_frames")
    return files / frame_ms


_MEASURES = {
    "delay_p95_ms": TAIL_DELAY._replace(text="{:.1f}".format, has_interval=True),
    "perceived_mbps": Column(
        "perceived\n(Mbit/s)", "perceived throughput (Mbit/s)", "{:.1f}".format, has_interval=True
    ),
    "unfinished_share": Column("unfinished\nfiles", "share of unfinished files", "{:.1%}".format),
    "block_errors": cells.SUITE.scoring.measures["block_errors"],
}
SUITE = Suite(
    "cells+files",
    cells.SUITE.roster._replace(tuned_presets=("cells",)),
    Scoring(
        measures=_MEASURES,
        measured=_measured,
        divisors=_files_a_ms,
        score_name="delay (ms)",
        headroom=0.3,
        service="95th percentile {delay_p95_ms:.3g} ms, perceived {perceived_mbps:.3g} Mbit/s",
        score_notes=(
            "Delay is a file's mean time from arrival to delivery; lower is better. An unfinished file "
            "counts up to the episode's end.",
        ),
        aim_notes=(),
        columns=("score", "difference", *_MEASURES),
        paper_column="perceived_mbps",
        curve_columns={
            "95th percentile": ("delay_p95_ms", None),
            "perceived (Mbit/s)": ("perceived_mbps", None),
        },
        curve_panels=("score", "perceived_mbps"),
    ),
    cells.SUITE.training._replace(
        reward_divisor=lambda world: len(world.connections) * float(world.task_object.score_divisor({})),
        unvaried=("arrivals",),
    ),
    Ranking(
        cases=(
            Case("default", {}),
            *(Case(f"{load_mbps} Mbit/s", {"load_mbps": load_mbps}) for load_mbps in (4, 10, 22, 28)),
            Case("1,000 frames", {"episode_frames": 1000}),
            Case("files of 10 kbit", {"file_kbit": 10}),
            Case("30 km/h", {"speed_kmh": 30}),
            Case("schedules", {"control": "schedule"}),
            Case("handover, 8 Mbit/s", {"scenario": "handover", "load_mbps": 8}),
        ),
        agents=(*cells.SUITE.roster.baselines, "cell-pricing:pressure=0", *cells.SUITE.roster.shipped),
        yardstick="proportional-fair",
    ),
    settings={"traffic": "files"},
)
