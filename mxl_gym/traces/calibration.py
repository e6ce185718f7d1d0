"""What a sample of frames tells: default targets, nominal powers, and how fast the channel moves."""

from collections.abc import Sequence

import numpy as np

from mxl_gym.control.hermitian import adjoint
from mxl_gym.control.rate import effective_channels
from mxl_gym.control.stations import Stations
from mxl_gym.radio.nominal import even_share_w, uniform_scale
from mxl_gym.support.arrays import Array

_MOST_ROUNDS = 200
_LOG_MOST_W = 200.0  # stands for no limit


def gram_correlation(channels: Array) -> float:
    """Between the Gram matrices of consecutive frames (T, K, N, M), once their common mean is removed.

    Unlike the channels themselves, Gram matrices do not see a packet's random phase.
    """
    used = channels[:, channels.any(axis=(0, 2, 3))]
    if not used.size:
        return np.nan
    used = used / np.abs(used).max()
    grams = adjoint(used) @ used
    grams -= grams.mean(axis=(0, 1))
    norms = np.linalg.norm(grams[:-1]) * np.linalg.norm(grams[1:])
    return float(np.vdot(grams[:-1], grams[1:]).real / norms) if norms > 1e-20 else 1.0


class UniformPlay:
    """Every connection spreads its power evenly, as far as its spectral mask allows.

    Args:
        links: (frames, receiver, transmitter, K, N, M).
        rx_antennas: of each connection.
        tx_antennas: likewise.
        noise: at each receiver.
        caps_w: the masks, (U, K), or None.
        sinr_cap: infinite where there is none.
        stations: who serves whom, or None.
    """

    def __init__(
        self,
        links: Array,
        rx_antennas: Sequence[int],
        tx_antennas: Sequence[int],
        noise: Array,
        caps_w: Array | None,
        sinr_cap: float,
        stations: Stations | None,
    ) -> None:
        self._links, self._noise, self._sinr_cap, self._stations = links, noise, sinr_cap, stations
        self._modes, self._tx_antennas = np.minimum(rx_antennas, tx_antennas), np.array(tx_antennas)
        self._is_limited = caps_w is not None or sinr_cap < np.inf
        self._caps_w = (
            np.full((len(tx_antennas), links.shape[3]), np.exp(_LOG_MOST_W)) if caps_w is None else caps_w
        )

    def _spread_w(self, powers_w: Array) -> Array:
        """(U, K)."""
        return np.minimum(np.array(list(map(even_share_w, powers_w, self._caps_w)))[:, None], self._caps_w)

    def _gains(self, spread_w: Array) -> list[Array]:
        """Each connection's SINR on its eigenmodes, (frames, K, modes), for each W on their subcarrier."""
        covariances = (spread_w / self._tx_antennas[:, None])[..., None, None] * np.eye(self._links.shape[-1])
        channels = effective_channels(self._links, covariances, self._noise, stations=self._stations)
        gains = np.linalg.svd(channels, compute_uv=False) ** 2
        return [gains[:, u, :, :modes] / self._tx_antennas[u] for u, modes in enumerate(self._modes)]

    def _rate_nats(self, gains: Array, spread_w: Array) -> float:
        return np.log1p(np.minimum(gains * spread_w[:, None], self._sinr_cap)).sum() / len(gains)

    def rates_and_levels(self, powers_w: Array) -> tuple[Array, Array]:
        """Mean rates in nats, and water levels: what one more nat would cost, in W."""
        spread_w, rates_nats, levels_w = self._spread_w(powers_w), [], []
        for gains, own_w, power_w in zip(self._gains(spread_w), spread_w, powers_w, strict=True):
            is_free = own_w == own_w.max()  # more power would go to these subcarriers
            sinrs = gains[:, is_free] * own_w.max()
            rates_nats.append(self._rate_nats(gains, own_w))
            levels_w.append(
                (own_w[is_free].sum() or power_w) / max((sinrs / (1 + sinrs)).sum() / len(gains), 1e-60)
            )
        return np.array(rates_nats), np.array(levels_w)

    def _needed_w(self, gains: Array, target_nats: float, caps_w: Array) -> float:
        if not self._is_limited:
            return len(caps_w) * uniform_scale(gains, target_nats / gains[0].size)
        from scipy.optimize import brentq  # which is slow to import

        def surplus_nats(log_share_w: float) -> float:
            return self._rate_nats(gains, np.minimum(np.exp(log_share_w), caps_w)) - target_nats

        if surplus_nats(_LOG_MOST_W) <= 0:
            return np.exp(_LOG_MOST_W)
        return np.minimum(np.exp(brentq(surplus_nats, -_LOG_MOST_W, _LOG_MOST_W)), caps_w).sum()

    def needed_powers_w(self, targets_nats: Array, max_w: Array) -> Array:
        """The powers that meet the targets on average, with nobody interfering above its maximum."""
        needed_w = np.zeros(len(max_w))
        for _ in range(_MOST_ROUNDS if len(max_w) > 1 else 1):
            previous_w = np.minimum(needed_w, max_w)
            gains = self._gains(self._spread_w(previous_w))
            needed_w = np.array(list(map(self._needed_w, gains, targets_nats, self._caps_w)))
            if np.allclose(np.minimum(needed_w, max_w), previous_w, rtol=1e-5, atol=0.0):
                break
        return needed_w
