"""Linear precoders for the sum-rate task: zero-forcing, and its regularised form."""

import numpy as np

from mxl_agents.agent import Memory
from mxl_agents.baselines.sum_rate import LinkAgent
from mxl_gym import InputError, Seat, Team, TeamFeedback
from mxl_gym.control import Objective, ends_of, project_scaled, water_fill
from mxl_gym.support import Array

_ANY_RATE = Objective(target_nats=1e9, tolerance=1e30)  # so that water-filling spends all that it may


def _gram(links: Array) -> Array:
    """The sum of H^H H over the receivers of `links`, (E, receiver, K, N, M)."""
    return np.einsum("evkni,evknj->ekij", links.conj(), links)


class _Precoder(LinkAgent):
    def __init__(self, seat: Team, seed: int = 0) -> None:
        super().__init__(seat, seed)
        if self.full_power.shape[-1] == 1:
            raise InputError("needs transmitters with antennas to spare; set tx_antennas")
        self.receivers, self.transmitters = ends_of(seat.stations, len(seat.seats))

    def precode(self, seat: Seat, leaving: Array) -> Array:
        """Q, (E, K, M, M), from the links that leave this `seat`'s transmitter, (E, receiver, K, N, M)."""
        raise NotImplementedError

    def solve(self, feedback: TeamFeedback, memory: Memory) -> Array:
        covariances = np.zeros((len(feedback.frames), *self.full_power.shape), complex)
        for u, seat in enumerate(self.seat.seats):
            leaving = feedback.links[:, :, self.transmitters[u], ..., : (m := seat.tx_antennas)]
            covariances[:, u, :, :m, :m] = self.precode(seat, leaving)
        return covariances


class ZeroForcing(_Precoder):
    """Block diagonalisation: it water-fills its share of the power where it reaches no other receiver.

    With too few antennas for that, a station nulls only its own users. With too few for those, or with none,
    it sends one stream in the direction that leaks least.
    """

    def __init__(self, seat: Team, seed: int = 0) -> None:
        super().__init__(seat, seed)
        self._antennas = np.zeros(self.receivers.max() + 1, int)  # of each receiver that serves somebody
        self._antennas[self.receivers] = [own.rx_antennas for own in seat.seats]

    def precode(self, seat: Seat, leaving: Array) -> Array:
        receiver = self.receivers[seat.index]
        spared = np.setdiff1d(self.receivers, receiver)
        neighbours = np.setdiff1d(
            self.receivers[self.transmitters == self.transmitters[seat.index]], receiver
        )
        if self._antennas[spared].sum() >= seat.tx_antennas and len(neighbours):
            spared = neighbours
        free = max(seat.tx_antennas - self._antennas[spared].sum(), 1)
        basis = np.linalg.eigh(_gram(leaving[:, spared])).eigenvectors[..., :free]
        channel = leaving[:, receiver] @ basis
        filled = water_fill(channel.conj().mT @ channel, _ANY_RATE, self.full_w[seat.index], seat.caps_w)
        return basis @ filled.covariance @ basis.conj().mT


class MMSE(_Precoder):
    """Regularised zero-forcing: V = (sum over all receivers of H^H H + K N / P x I)^-1 H_own^H.

    P is the connection's share of full power. Every subcarrier gets the same power. As published, a station
    with a budget scales the precoders of all its users by one factor.
    """

    def precode(self, seat: Seat, leaving: Array) -> Array:
        noise = seat.subcarriers * seat.rx_antennas / self.full_w[seat.index] * np.eye(seat.tx_antennas)
        own = leaving[:, self.receivers[seat.index]]
        precoder = np.linalg.solve(_gram(leaving[:, np.unique(self.receivers)]) + noise, own.conj().mT)
        return precoder @ precoder.conj().mT

    def solve(self, feedback: TeamFeedback, memory: Memory) -> Array:
        shapes, stations = super().solve(feedback, memory), self.seat.stations
        sizes = np.einsum("eukii->eku", shapes).real + 1e-300
        powers_w = np.broadcast_to(self.full_w, shapes.shape[:2])
        if stations and stations.has_budget:
            sizes = stations.totals(sizes)[..., self.transmitters]
            shares = (np.einsum("eukii->eku", shapes).real / sizes).mean(axis=1)
            powers_w = np.minimum(shares * stations.totals(self.full_w)[self.transmitters], self.max_power_w)
        shapes /= sizes.swapaxes(1, 2)[..., None, None]
        for u, seat in enumerate(self.seat.seats):
            own = shapes[:, u, :, : seat.tx_antennas, : seat.tx_antennas]
            own[...] = project_scaled(own, powers_w[:, u], seat.caps_w)
        return shapes
