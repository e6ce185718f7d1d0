"""What an agent is measured against: the best that knowing the channels would allow."""

import warnings
from collections.abc import Sequence

import numpy as np

from mxl_gym import InputError, InputWarning, Seat, World, registered_tasks
from mxl_gym.support import Array, Numbers

MOST_KEPT_BYTES = 32 << 20  # of one episode's channels; a solver needs about ten times as much


def channel_bytes(seat: Seat, frames: int) -> int:
    """The size of this many frames of a seat's effective channel."""
    return 16 * frames * seat.dimensions * seat.rx_antennas


class Comparator:
    """That of a task which has none. A task's own overrides `of_frames`, `of_episodes` or both.

    Args:
        seats: the one that is measured, or all of a team.
        most_frames: the longest that an episode can be.
        best_fixed: False skips what is slow.

    Attributes:
        name: in tables and figures; empty if there is none.
        note: the sentence that gives its score.
        hindsight: the name of what `of_episodes` finds from all channels; empty if there is none.
        needs_links: `of_frames` reads the "links" too, unless `best_fixed` is False.
        keeps_station_power: it allows for a station's budget.
    """

    name = note = hindsight = ""
    needs_links = keeps_station_power = False

    def __init__(self, seats: Sequence[Seat], most_frames: int, best_fixed: bool) -> None:
        self.seat, self.gets_channels = seats[0], self.wants_channels(best_fixed)
        self.require_allowed(self.seat)
        if self.gets_channels and channel_bytes(self.seat, most_frames) > MOST_KEPT_BYTES:
            message = (
                f"the {self.hindsight} is skipped for episodes this large; lower episode_frames to get it"
            )
            warnings.warn(message, InputWarning, stacklevel=2)
            self.gets_channels = False

    @classmethod
    def require_allowed(cls, seat: Seat) -> None:
        if cls.name and seat.sinr_cap_db is not None:  # which only an exported episode can bring here
            raise InputError(f"the {cls.name} does not allow for sinr_cap_db; set sinr_cap_db=None")
        if cls.name and seat.stations and seat.stations.has_budget and not cls.keeps_station_power:
            raise InputError(
                f"the {cls.name} of one connection does not allow for station_power_w; unset it, or play "
                "the team or the sum-rate task"
            )

    @classmethod
    def wants_channels(cls, best_fixed: bool) -> bool:
        return bool(cls.hindsight) and best_fixed

    @classmethod
    def is_same_for_all(cls, world: World) -> bool:
        """Whether no agent's play changes it, so that a comparison need find it only once."""
        return False

    def of_frames(self, frames: dict[str, Array]) -> tuple[Array, Array]:
        """Its loss and its power in `frames`, whose info keys have the axes (frame, E) first."""
        return np.full(frames["loss"].shape, np.nan), np.full(frames["loss"].shape, np.nan)

    def of_episodes(self, episodes: list[dict[str, Array]]) -> list[dict[str, Numbers]]:
        """From the `episodes`' info keys, with the frames' axis first. It is called if it `gets_channels`.

        Returns:
            For each, its "best_fixed_loss" and "best_fixed_gap", or its frames' "oracle_loss" and
            "oracle_power_w".
        """
        return [{} for _ in episodes]


class Oracle(Comparator):
    """The `Task.oracle` of the `task` with this name."""

    name, task = "oracle", ""

    def of_frames(self, frames: dict[str, Array]) -> tuple[Array, Array]:
        best = registered_tasks()[self.task].oracle(frames, self.seat)
        return np.where(frames["active"], best.loss, 0.0), np.where(frames["active"], best.power_w, 0.0)
