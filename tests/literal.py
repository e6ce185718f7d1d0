"""The paper's equations, slowly and as written, to test the compiled ones against."""

import cvxpy as cp
import numpy as np
from scipy.linalg import expm


def rate(own, covariance, interferers=(), noise=1.0):
    """sum_k log det(W + H Q H^H) - log det W."""
    total = 0.0
    for k, h in enumerate(own):
        w = np.broadcast_to(noise, len(own))[k] * np.eye(len(h))
        w = w + sum(g[k] @ q[k] @ g[k].conj().T for g, q in interferers)
        total += np.linalg.slogdet(w + h @ covariance[k] @ h.conj().T)[1] - np.linalg.slogdet(w)[1]
    return total


def rates_nats(links, covariances, noise=1.0):
    """(..., U), for links (..., U, U, K, N, M) and covariances (..., U, K, M, M)."""
    heard = links @ covariances[..., None, :, :, :, :] @ links.conj().mT
    everything = np.reshape(noise, (-1, 1, 1, 1)) * np.eye(links.shape[-2]) + heard.sum(axis=-4)
    own = np.einsum("...uukij->...ukij", heard)
    return (np.linalg.slogdet(everything)[1] - np.linalg.slogdet(everything - own)[1]).sum(axis=-1)


def wmmse_round(links, precoders, weights, power_prices):
    """One of Shi, Razaviyayn, Luo and He's, for the most weighted rate minus priced power."""
    n, m = links.shape[-2:]
    own, heard = np.einsum("...uukij->...ukij", links), links @ precoders[..., None, :, :, :, :]
    receivers = np.linalg.solve(np.eye(n) + (heard @ heard.conj().mT).sum(axis=-4), own @ precoders)
    errors = np.eye(m) - receivers.conj().mT @ own @ precoders
    weighted = weights[..., None, None, None] * receivers @ np.linalg.inv(errors)
    harm = (links.conj().mT @ (weighted @ receivers.conj().mT)[..., None, :, :, :] @ links).sum(axis=-5)
    return np.linalg.solve(harm + power_prices[..., None, None, None] * np.eye(m), own.conj().mT @ weighted)


def rate_gradient(channel, covariance):
    return np.array(
        [
            h.conj().T @ np.linalg.inv(np.eye(len(h)) + h @ q @ h.conj().T) @ h
            for h, q in zip(channel, covariance, strict=True)
        ]
    )


def exponential_map(score, max_power_w):
    blocks = np.array([expm(block) for block in score])
    return max_power_w * blocks / (1 + np.einsum("kii->", blocks).real)


def feasible_variables(count, m, max_power_w, caps_w=None):
    blocks = [cp.Variable((m, m), hermitian=True) if m > 1 else cp.Variable((1, 1)) for _ in range(count)]
    powers = [cp.real(cp.trace(block)) if m > 1 else block[0, 0] for block in blocks]
    limits = [block >> 0 for block in blocks] + [sum(powers) <= max_power_w]
    if caps_w is not None:
        limits += [power <= cap for power, cap in zip(powers, caps_w, strict=True)]
    return blocks, sum(powers), limits


def log_det(matrix):
    """Of a Hermitian expression, through its real form."""
    real = cp.bmat([[cp.real(matrix), -cp.imag(matrix)], [cp.imag(matrix), cp.real(matrix)]])
    return cp.log_det((real + real.T) / 2) / 2


def minimum(cost, limits):
    return cp.Problem(cp.Minimize(cost), limits).solve(cp.CLARABEL)


def best_fixed_loss(channels, cost_of_rate, max_power_w, caps_w=None):
    _, count, n, m = channels.shape
    blocks, power, limits = feasible_variables(count, m, max_power_w, caps_w)
    rates = [
        sum(log_det(np.eye(n) + h @ q @ h.conj().T) for h, q in zip(frame, blocks, strict=True))
        for frame in channels
    ]
    return minimum(power + sum(map(cost_of_rate, rates)) / len(rates), limits)


def shared_rates_nats(links, covariances, stations, noise=1.0):
    """(U,), for one frame's links (receiver, transmitter, K, N, M) at shared stations."""
    users, noise = len(covariances), np.broadcast_to(np.asarray(noise).T, (links.shape[2], len(links))).T

    def link(to, of):
        return links[stations.of[to], of] if stations.is_uplink else links[to, stations.of[of]]

    def is_heard(u, v):
        is_subtracted = stations.is_successive and v < u and stations.of[v] == stations.of[u]
        return v != u and not is_subtracted

    return np.array(
        [
            rate(
                link(u, u),
                covariances[u],
                [(link(u, v), covariances[v]) for v in range(users) if is_heard(u, v)],
                noise[stations.of[u] if stations.is_uplink else u],
            )
            for u in range(users)
        ]
    )


def best_at_one_receiver(links, max_power_w, watt_cost=0.0):
    """The largest sum capacity in nats, less `watt_cost` for each W, on links (U, K, N, M)."""
    _, count, n, m = links.shape
    blocks, powers, limits = zip(*(feasible_variables(count, m, most) for most in max_power_w), strict=True)
    nats = -watt_cost * sum(powers)
    for k, channels in enumerate(links.swapaxes(0, 1)):
        # Whitened against what even powers would give, since the solver cannot span 80 dB.
        usual = np.eye(n) + np.einsum("uij,u,ulj->il", channels, max_power_w / (count * m), channels.conj())
        root = np.linalg.inv(np.linalg.cholesky(usual))
        received = sum(h @ own[k] @ h.conj().T for h, own in zip(root @ channels, blocks, strict=True))
        nats += log_det(root @ root.conj().T + received) + np.linalg.slogdet(usual)[1]
    return -minimum(-nats, [limit for own in limits for limit in own])
