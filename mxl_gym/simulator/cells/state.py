"""What E networks of the cells task keep beside the simulator's `State`."""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from mxl_gym.compiled import packs
from mxl_gym.control.mcs import Schemes, schemes_of
from mxl_gym.control.scheduling import SHANNON_GAP_DB, Picks, padded_count
from mxl_gym.control.stations import Stations
from mxl_gym.simulator.buffers import BUFFER
from mxl_gym.support.arrays import Array
from mxl_gym.worlds.channels import Channels
from mxl_gym.worlds.connection import Service

NO_BLOCK = -1  # in place of an MCS, or of an acknowledgement
INFO_KEYS = ("throughput_bps", "delivered_bits", "mcs", "acknowledged")
FILE_KEYS = {"backlog_bits": "backlog", "arrived_bits": "arrived"}  # with traffic, from each BUFFER
# A user's last frame.
SERVED = np.dtype(
    [
        ("throughput_bps", np.float64),
        ("delivered_bits", np.float64),  # in the episode so far
        ("known_bits", np.float64),  # the same as its station knows it: what is under way counts as expected
        ("expected_bits", np.float64),  # of the block that is being sent
        ("frame_bits", np.float64),  # that were delivered
        ("lost_bits", np.float64),  # in failed blocks that its station has not yet heard of
        ("sendable_bits", np.float64),  # its backlog without those; infinite if its buffer is always full
        ("offset_db", np.float64),  # the outer loop's, which is added to the SINR that the station expects
        ("mcs", np.int64),
        ("place", np.int64),  # at its station
        ("acknowledged", np.bool_),
    ],
    align=True,
)
# What became of a block, on its way back to the station.
OUTCOME = np.dtype([("surplus_bits", np.float64), ("lost_bits", np.float64), ("acknowledged", np.int64)])


class LinkRules(NamedTuple):
    """What never changes."""

    power_w: float  # of a station
    has_mcs: bool
    schemes: Schemes
    symbols: float  # on one layer of one subband in a frame
    frame_duration_s: float
    target_bler: float
    deviations: float  # the inverse Q function of that target
    outer_step_db: float
    gap_db: float  # by which the scheduler lowers a SINR before it takes the Shannon rate
    sinr_cap: float

    @classmethod
    def of(cls, channels: Channels, service: Service) -> "LinkRules":
        assert channels.stations
        return cls(
            power_w=float(channels.stations.power_w),
            has_mcs=service.link == "mcs",
            schemes=schemes_of(service.mcs_table),
            symbols=channels.settings.subcarrier_spacing_hz * service.frame_duration_s,
            frame_duration_s=service.frame_duration_s,
            target_bler=service.target_bler,
            deviations=NormalDist().inv_cdf(1 - service.target_bler),
            outer_step_db=service.outer_step_db,
            gap_db=SHANNON_GAP_DB * (service.link == "mcs"),
            sinr_cap=service.sinr_cap,
        )


class CellState(NamedTuple):
    users: Array  # (E, U) SERVED
    outcomes: Array  # (E, a ring of frames, U) OUTCOME
    layers: Array  # (E, U, K): how many each user is sent
    seen: Array  # (E, U, S) blocks: the links that the stations expect in the frame to come
    variances: Array  # (E, U, S) of each entry of those
    buffers: Array  # (E, U) BUFFER, in bits
    stations: Array  # (E, U): each user's in the frame to come, like the next two
    places: Array  # (E, U): its place there
    holders: Array  # (E, S, the most places): the user in each, or NOBODY

    @classmethod
    def allocate(cls, envs: int, slots: int, channels: Channels, places: int) -> "CellState":
        users, stations, count, n, m = channels.link_shape
        return cls(
            users=np.zeros((envs, users), SERVED),
            outcomes=np.zeros((envs, slots, users), OUTCOME),
            layers=np.zeros((envs, users, count), np.intp),
            seen=packs.zeros((envs, users, stations, packs.groups(count), n, m)),
            variances=np.zeros((envs, users, stations)),
            buffers=np.zeros((envs, users), BUFFER),
            stations=np.zeros((envs, users), np.intp),
            places=np.zeros((envs, users), np.intp),
            holders=np.zeros((envs, stations, places), np.intp),
        )


class CellWork(NamedTuple):
    """One thread's scratch space."""

    direct: Array  # those of `Gains`, like the next two
    cross: Array
    weights: Array
    picks: Picks
    unplaced_bits: Array  # (U,) of each backlog, while the subbands are given out
    powers_w: Array  # (S, K)
    user_powers_w: Array  # (U, K)
    noise: Array  # (U,) a number for each subband
    channels: Array  # (U,) blocks: the effective channels that the stations expect
    modes: Array  # blocks with the larger of N and M
    vectors: Array  # like `modes`
    sinrs_db: Array  # (K x N,) of one block's layers

    @classmethod
    def allocate(cls, channels: Channels) -> "CellWork":
        users, stations, count, n, m = channels.link_shape
        width, groups = padded_count(count), packs.groups(count)
        return cls(
            direct=np.zeros((users, width)),
            cross=np.zeros((users, stations, width)),
            weights=np.zeros(users),
            picks=Picks.allocate(stations, count),
            unplaced_bits=np.zeros(users),
            powers_w=np.zeros((stations, width)),
            user_powers_w=np.zeros((users, width)),
            noise=packs.zeros((users, groups, 1, 1)),
            channels=packs.zeros((users, groups, n, m)),
            modes=packs.zeros((groups, max(n, m), max(n, m))),
            vectors=packs.zeros((groups, max(n, m), max(n, m))),
            sinrs_db=np.zeros(count * n),
        )


def even_shares_w(stations: Stations) -> Array:
    """A user's nominal power at each station, (S,). With handovers it is that at the mean number of users."""
    counts = np.bincount(stations.of, minlength=stations.count)
    return stations.power_w / np.maximum(np.where(stations.hands_over, counts.mean(), counts), 1)


def link_numbers(channels: Channels) -> int:
    """How many real numbers one link's blocks have, with their spare lanes."""
    return 2 * padded_count(channels.shape.subcarriers) * math.prod(channels.link_shape[-2:])
