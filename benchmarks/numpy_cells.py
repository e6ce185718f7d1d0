"""The default cells task in batched NumPy, as the yardstick for the compiled one."""

import numpy as np
from scipy.special import ndtr, ndtri

from mxl_gym import build_world
from mxl_gym.control.mcs import schemes_of
from mxl_gym.radio.fading import SINUSOIDS
from mxl_gym.simulator.cells.reports import TAPS

STATIONS, EACH, SUBBANDS, AHEAD, SYMBOLS = 7, 4, 8, 5, 1080
USERS, RING = STATIONS * EACH, TAPS + AHEAD


class NumpyCells:
    """E networks: fading, reports, Wiener forecasts, scheduling, link adaptation, blocks and observations.

    It works in single precision where that is quicker. An episode has new fading on the same drop, and no
    report or acknowledgement is kept while it is under way.
    """

    def __init__(self, gains, rng):
        world, self.rng = build_world(task="cells"), rng
        self.profile, self.service = world.settings.profiles[0], world.connections[0].service
        lags = np.outer(self.profile.delays_ns, np.arange(SUBBANDS)) * 1.08e-3
        steering = np.exp(-2j * np.pi * lags) * np.sqrt(self.profile.powers / SINUSOIDS)[:, None]
        self.steering, self.schemes = steering.astype(np.complex64), schemes_of(2)
        self.gains = (gains * 10**1.1 / SUBBANDS).astype(np.float32)[..., None]  # at the even power
        self.own = np.arange(USERS), np.arange(USERS) // EACH
        self.reset()

    def reset(self):
        envs, taps, self.frame = len(self.gains), len(self.steering), 0
        phases = np.exp(2j * np.pi * np.arange(256) / 256).astype(np.complex64)
        self.amplitudes = phases[
            self.rng.integers(256, size=(envs, USERS, taps, SINUSOIDS, STATIONS), dtype=np.uint8)
        ]
        shifts = 0.061 * np.cos(
            np.pi * self.rng.random((envs, USERS, taps, 1, SINUSOIDS), np.float32)
        )  # 3 km/h
        self.turns, self.phasors = np.cos(shifts) + 1j * np.sin(shifts), np.ones(shifts.shape, np.complex64)
        self.history = np.zeros((envs, USERS, RING, 2 * STATIONS * SUBBANDS), np.float32)
        self.products = np.zeros((envs, USERS, RING, RING), np.float32)  # of the slots with one another
        self.sums = np.zeros((envs, USERS, TAPS + 1, TAPS + 1))
        self.filters, self.errors = np.zeros((envs, USERS, TAPS)), np.ones((envs, USERS))
        self.seen = np.ones((envs, USERS, STATIONS, SUBBANDS), np.float32)
        self.bits, self.offsets_db = np.zeros((2, envs, USERS))

    def _sinrs(self, gains, shares):
        signals = gains[:, *self.own] * shares[:, self.own[1]]
        return signals / np.maximum(1 + np.einsum("eusk,esk->euk", gains, shares) - signals, 1)

    def _information(self, sinrs, users, offsets_db, modulations):
        """I and V of each user's block, (E, U, modulations), from the `sinrs` (E, S, K) of its subbands."""
        places = np.clip((10 * np.log10(sinrs + 1e-30) + offsets_db + 50) * 4, 0, 399.9)[..., None]
        below = places.astype(int)
        rows, flat = modulations * 401 + below, self.schemes.curves.reshape(-1, 2)
        low = flat.take(rows, axis=0)
        values = low + (flat.take(rows + 1, axis=0) - low) * (places - below)[..., None]
        has = (users[:, :, None] == np.arange(EACH)[:, None]).astype(float)  # (E, S, user, K)
        counts = has.sum(axis=-1).reshape(len(has), USERS, 1)
        sums = (has @ values.reshape(*users.shape, -1)).reshape(len(has), USERS, -1, 2)
        return sums[..., 0] / np.maximum(counts, 1), sums[..., 1] / np.maximum(counts, 1) + 1e-30, counts

    def _forecast(self, fading):
        noise = self.rng.standard_normal((*fading.shape, 2), np.float32).view(np.complex64)[..., 0]
        spread = np.sqrt(
            (fading.real**2 + fading.imag**2).mean(axis=-1, keepdims=True) * np.float32(10**-1.5 / 2)
        )
        report = (fading + spread * noise).view(np.float32).reshape(*fading.shape[:2], -1)
        slot = self.frame % RING
        self.history[:, :, slot] = report
        self.products[:, :, slot] = self.products[..., slot] = (self.history @ report[..., None])[..., 0]
        used = np.append(slot - AHEAD - np.arange(TAPS), slot) % RING
        self.sums *= 0.99
        self.sums += self.products.reshape(*report.shape[:2], -1).take(used[:, None] * RING + used, axis=-1)
        if self.frame % 8 == 0 or self.frame < TAPS:
            inputs, targets = self.sums[..., :-1, :-1] + 1e-3 * np.eye(TAPS), self.sums[..., :-1, -1]
            self.filters = np.linalg.solve(inputs, targets[..., None])[..., 0]
            self.errors = (0.97 - (self.filters * targets).sum(axis=-1) / self.sums[..., -1, -1]).clip(0, 1)
        taps = np.zeros((*report.shape[:2], 1, RING), np.float32)
        taps[:, :, 0, (slot - np.arange(TAPS)) % RING] = self.filters
        return np.abs((taps @ self.history).view(np.complex64)).reshape(fading.shape)

    def step(self, actions):
        if self.frame == 200:
            self.reset()
        service, envs = self.service, len(actions)
        shares = np.where(actions > 0, SUBBANDS**actions, 1 + actions).reshape(envs, STATIONS, SUBBANDS)
        shares /= np.maximum(shares.mean(axis=-1, keepdims=True), 1)
        expected = self._sinrs(self.seen, shares)
        trusted = np.minimum(expected * 10 ** (self.offsets_db[..., None] / 10 - 0.2).astype(np.float32), 168)
        users = (
            (np.log(1 + trusted) / (1 + self.bits[..., None]))
            .reshape(envs, STATIONS, EACH, -1)
            .argmax(axis=2)
        )

        def of_users(values):
            return np.take_along_axis(values.reshape(envs, STATIONS, EACH, -1), users[:, :, None], 2)[:, :, 0]

        def on_subbands(values):
            return np.take_along_axis(values.reshape(envs, STATIONS, EACH), users, 2)

        bits, dispersions, counts = self._information(
            of_users(expected), users, on_subbands(self.offsets_db), np.arange(4)
        )
        symbols = SYMBOLS * np.maximum(counts, 1)
        most = bits + ndtri(service.target_bler) * np.sqrt(dispersions / symbols)
        mcs = ((self.schemes.efficiencies <= most[..., self.schemes.modulations]) * np.arange(28)).max(
            axis=-1
        )

        self.phasors *= self.turns
        taps = (self.phasors @ self.amplitudes)[..., 0, :]
        fading = (taps.swapaxes(-1, -2).reshape(-1, len(self.steering)) @ self.steering).reshape(
            self.seen.shape
        )
        sinrs = self._sinrs((fading.real**2 + fading.imag**2) * self.gains, shares)
        modulations = on_subbands(self.schemes.modulations[mcs])[..., None]
        efficiencies = self.schemes.efficiencies[mcs]
        bits, dispersions, _ = (
            one[..., 0] for one in self._information(of_users(sinrs), users, 0.0, modulations)
        )
        is_sent = counts[..., 0] > 0
        arrives = self.rng.random(mcs.shape) < ndtr(
            (bits - efficiencies) * np.sqrt(symbols[..., 0] / dispersions)
        )
        delivered = is_sent * arrives * symbols[..., 0] * efficiencies
        rewards = np.log1p(delivered / (1 + self.bits)).mean(axis=1)
        self.bits += delivered
        steps = np.where(arrives, service.target_bler / (1 - service.target_bler), -1)
        self.offsets_db = (self.offsets_db + is_sent * steps * service.outer_step_db).clip(-20, 20)

        is_served = (users[:, :, None] == np.arange(EACH)[:, None]).reshape(sinrs.shape)
        info = {"bits": delivered, "mcs": mcs, "covariance": is_served * shares[:, self.own[1]]}
        info["rate_nats"] = np.log(1 + sinrs * is_served).sum(axis=-1)

        means, self.frame = self._forecast(fading), self.frame + 1
        self.seen = (means**2 + self.errors[..., None, None].astype(np.float32)) * self.gains
        amplitudes = means * np.sqrt(self.gains)
        return np.log(amplitudes + np.sqrt(1 + amplitudes**2)), rewards, info
