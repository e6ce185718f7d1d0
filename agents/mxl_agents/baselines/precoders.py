"""Linear precoders for the sum-rate task: zero-forcing, and its regularised form."""

import numpy as np

from mxl_agents.agent import Memory
from mxl_agents.baselines.sum_rate import LinkAgent
from mxl_gym import InputError, Seat, Team, TeamFeedback
from mxl_gym.control import Objective, Stations, ends_of, full_powers_w, project_scaled, water_fill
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
        self.receivers = ends_of(seat.stations, len(seat.seats))[0]  # which no handover changes

    def precode(self, seat: Seat, leaving: Array, is_mate: Array, full_w: float) -> Array:
        """Q, (E, K, M, M), from the links that leave this `seat`'s transmitter, (E, receiver, K, N, M).

        `is_mate` (U,) marks the connections that share that transmitter, and `full_w` is the seat's share.
        """
        raise NotImplementedError

    def precode_all(self, links: Array, stations: Stations | None) -> Array:
        transmitters = ends_of(stations, len(self.receivers))[1]
        covariances = np.zeros((len(links), *self.full_power.shape), complex)
        for seat, own, full_w in zip(
            self.seat.seats, transmitters, full_powers_w(stations, self.max_power_w), strict=True
        ):
            leaving = links[:, :, own, ..., : (m := seat.tx_antennas)]
            covariances[:, seat.index, :, :m, :m] = self.precode(seat, leaving, transmitters == own, full_w)
        return covariances

    def solve(self, feedback: TeamFeedback, memory: Memory) -> Array:
        return self.at_stations(
            feedback, lambda rows, stations: self.precode_all(feedback.links[rows], stations)
        )


class ZeroForcing(_Precoder):
    """Block diagonalisation: it water-fills its share of the power where it reaches no other receiver.

    With too few antennas for that, a station nulls only its own users. With too few for those, or with none,
    it sends one stream in the direction that leaks least.
    """

    def __init__(self, seat: Team, seed: int = 0) -> None:
        super().__init__(seat, seed)
        self._antennas = np.zeros(self.receivers.max() + 1, int)  # of each receiver that serves somebody
        self._antennas[self.receivers] = [own.rx_antennas for own in seat.seats]

    def precode(self, seat: Seat, leaving: Array, is_mate: Array, full_w: float) -> Array:
        receiver = self.receivers[seat.index]
        spared = np.setdiff1d(self.receivers, receiver)
        neighbours = np.setdiff1d(self.receivers[is_mate], receiver)
        if self._antennas[spared].sum() >= seat.tx_antennas and len(neighbours):
            spared = neighbours
        free = max(seat.tx_antennas - self._antennas[spared].sum(), 1)
        basis = np.linalg.eigh(_gram(leaving[:, spared])).eigenvectors[..., :free]
        channel = leaving[:, receiver] @ basis
        filled = water_fill(channel.conj().mT @ channel, _ANY_RATE, full_w, seat.caps_w)
        return basis @ filled.covariance @ basis.conj().mT


class MMSE(_Precoder):
    """Regularised zero-forcing: V = (sum over all receivers of H^H H + K N / P x I)^-1 H_own^H.

    P is the connection's share of full power. Every subcarrier gets the same power. As published, a station
    with a budget scales the precoders of all its users by one factor.
    """

    def precode(self, seat: Seat, leaving: Array, is_mate: Array, full_w: float) -> Array:
        noise = seat.subcarriers * seat.rx_antennas / full_w * np.eye(seat.tx_antennas)
        own = leaving[:, self.receivers[seat.index]]
        precoder = np.linalg.solve(_gram(leaving[:, np.unique(self.receivers)]) + noise, own.conj().mT)
        return precoder @ precoder.conj().mT

    def precode_all(self, links: Array, stations: Stations | None) -> Array:
        shapes, full_w = super().precode_all(links, stations), full_powers_w(stations, self.max_power_w)
        sizes = np.einsum("eukii->eku", shapes).real + 1e-300
        powers_w = np.broadcast_to(full_w, shapes.shape[:2])
        if stations and stations.has_budget:
            sizes = stations.totals(sizes)[..., list(stations.of)]
            shares = (np.einsum("eukii->eku", shapes).real / sizes).mean(axis=1)
            powers_w = np.minimum(shares * stations.totals(full_w)[list(stations.of)], self.max_power_w)
        shapes /= sizes.swapaxes(1, 2)[..., None, None]
        for u, seat in enumerate(self.seat.seats):
            own = shapes[:, u, :, : seat.tx_antennas, : seat.tx_antennas]
            own[...] = project_scaled(own, powers_w[:, u], seat.caps_w)
        return shapes
