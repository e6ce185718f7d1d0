"""Linear precoders, for transmitters with antennas to spare. Each connection sends at full power."""

import numpy as np

from mxl_agents.agent import Memory
from mxl_agents.baselines.sum_rate import LinkAgent
from mxl_gym import InputError, Seat, Team, TeamFeedback
from mxl_gym.control import Objective, project_scaled, water_fill
from mxl_gym.support import Array

_ANY_RATE = Objective(target_nats=1e9, tolerance=1e30)  # so that water-filling spends all that it may


class _Precoder(LinkAgent):
    def __init__(self, seat: Team, seed: int = 0) -> None:
        super().__init__(seat, seed)
        if self.full_power.shape[-1] == 1:
            raise InputError("needs transmitters with antennas to spare; set tx_antennas")

    def precode(self, seat: Seat, own: Array, leakage: Array) -> Array:
        """Q, (E, K, M, M), from the `own` channel (E, K, N, M) and the sum of H^H H to other receivers."""
        raise NotImplementedError

    def solve(self, feedback: TeamFeedback, memory: Memory) -> Array:
        covariances = np.zeros((len(feedback.frames), *self.full_power.shape), complex)
        for u, seat in enumerate(self.seat.seats):
            leaving = feedback.links[:, :, u, ..., : (m := seat.tx_antennas)]
            others = np.delete(leaving, u, axis=1)
            leakage = np.einsum("evkni,evknj->ekij", others.conj(), others)
            covariances[:, u, :, :m, :m] = self.precode(seat, leaving[:, u], leakage)
        return covariances


class ZeroForcing(_Precoder):
    """Block diagonalisation: it water-fills in the directions that reach no other receiver.

    With too few antennas for that, it sends one stream in the direction that leaks least.
    """

    def precode(self, seat: Seat, own: Array, leakage: Array) -> Array:
        nulls = sum(other.rx_antennas for other in self.seat.seats) - seat.rx_antennas
        basis = np.linalg.eigh(leakage).eigenvectors[..., : max(seat.tx_antennas - nulls, 1)]
        channel = own @ basis
        filled = water_fill(channel.conj().mT @ channel, _ANY_RATE, seat.max_power_w, seat.caps_w)
        return basis @ filled.covariance @ basis.conj().mT


class MMSE(_Precoder):
    """Regularised zero-forcing: V = (sum over all receivers of H^H H + K N / P x I)^-1 H_own^H.

    Every subcarrier gets the same power.
    """

    def precode(self, seat: Seat, own: Array, leakage: Array) -> Array:
        noise = seat.subcarriers * seat.rx_antennas / seat.max_power_w * np.eye(seat.tx_antennas)
        precoder = np.linalg.solve(leakage + own.conj().mT @ own + noise, own.conj().mT)
        precoder /= np.linalg.norm(precoder, axis=(-2, -1), keepdims=True) + 1e-300
        return project_scaled(precoder @ precoder.conj().mT, seat.max_power_w, seat.caps_w)
