"""The graph network as an agent: from links to a graph of streams, and from their powers to covariances."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mxl_agents.agent import Memory
from mxl_agents.baselines.link_forecast import LinkForecast, empty_memory, forecast_links
from mxl_agents.baselines.sum_rate import LinkAgent
from mxl_agents.learned.graph_network import Graph, power_shares
from mxl_agents.learned.network import Tensor
from mxl_gym import InputError, Team, TeamFeedback
from mxl_gym.support import Array

_MATRIX_ITERATIONS = 8  # of WMMSE after the network's rounds, to turn the beams and share out the limit
_MOST_GAIN = 1e18  # single precision holds its square


class Streams(NamedTuple):
    """Each connection's D strongest eigenmodes on each subcarrier. A subcarrier is a network of its own."""

    graph: Graph  # of E K networks of U D streams
    beams: Array  # (E, U, K, M, D): each stream's precoder at its full power


class GraphAgent(LinkAgent):
    """The graph network, on the same forecast as `forecast-ascent`.

    Args:
        seat: the team that it plays, of any size.
        network_weights: as `initial_graph_weights` names them.
    """

    def __init__(self, seat: Team, network_weights: Mapping[str, Array]) -> None:
        super().__init__(seat)
        if seat.stations:
            raise InputError(
                "a graph network does not allow for shared stations; train on this scenario, or on dense"
            )
        self.network_weights = network_weights
        counts = np.array([min(own.rx_antennas, own.tx_antennas) for own in seat.seats])
        each_w = np.einsum("ukii->uk", self.full_power).real / counts[:, None]
        self._limits_w = np.where(np.arange(counts.max()) < counts[:, None, None], each_w[..., None], 0.0)

    def start(self, feedback: TeamFeedback) -> Memory:
        return empty_memory(self.seat, feedback)

    def streams(self, forecast: LinkForecast) -> Streams:
        (envs, users, _, count, _, _), modes = forecast.links.shape, self._limits_w.shape[-1]
        links, beams = forecast.links, np.sqrt(self._limits_w)[None, :, :, None]
        if not self.is_scalar:
            left, _, right = np.linalg.svd(np.einsum("euuknm->euknm", links), full_matrices=False)
            turns = right[..., :modes, :].conj().mT
            links, beams = left[:, :, None, ..., :modes].conj().mT @ links @ turns[:, None], turns * beams
        expected = forecast._replace(links=links).expected_gains()  # (E, receiver, transmitter, K, D, D)
        doubts = np.einsum("euu->eu", forecast.variances)[..., None, None] / (
            np.einsum("euukdd->eukd", expected) + 1e-300
        )
        gains = np.minimum(expected * self._limits_w[:, :, None], _MOST_GAIN).transpose(0, 3, 1, 4, 2, 5)
        cross = np.array(gains, np.float32, order="C").reshape(envs * count, users * modes, -1)
        own = np.arange(users * modes)
        direct, cross[:, own, own] = cross[:, own, own], 0.0
        graph = Graph(
            direct=direct,
            cross=cross,
            weights=np.tile(np.repeat(self.weights / self.weights.mean(), modes), (len(cross), 1)).astype(
                np.float32
            ),
            doubts=doubts.swapaxes(1, 2).reshape(direct.shape).astype(np.float32),
            sinr_cap=self.sinr_cap,
        )
        return Streams(graph, np.broadcast_to(beams, (envs, *beams.shape[1:])))

    def solve(self, feedback: TeamFeedback, memory: Memory) -> Array:
        forecast = forecast_links(self.seat, feedback, memory)
        graph, beams = self.streams(forecast)
        covariances = stream_covariances(beams, power_shares(self.network_weights, graph))
        return (
            covariances
            if self.is_scalar
            else self.wmmse(forecast.links, None, _MATRIX_ITERATIONS, first=covariances)
        )


def stream_covariances(beams: Tensor, shares: Tensor) -> Tensor:
    """(E, U, K, M, M), from the `beams` of `Streams` and the `shares` of their power, (E K, U D)."""
    envs, users, count, _, modes = beams.shape
    scaled = beams * shares.reshape(envs, count, users, 1, modes).swapaxes(1, 2)
    return (scaled[..., None, :] * beams.conj()[..., None, :, :]).sum(-1)
