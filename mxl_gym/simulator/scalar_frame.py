"""The frame of a network with one antenna at each end and one subcarrier.

A pack would fill one of its eight lanes, so here the lanes hold transmitters. It plays what `play_frame`
would, for weighted rates and for connections that all have seats, are told only rates and links, and are
never disturbed.
"""

import math

from mxl_gym.compiled import elementary
from mxl_gym.compiled.jit import kernel, summing
from mxl_gym.compiled.packs import write
from mxl_gym.control.projection import scaled_power_w
from mxl_gym.simulator.state import Rules, Share, State
from mxl_gym.support.arrays import Array


@summing
def _interference(links: Array, powers_w: Array, own: int) -> float:
    """At one receiver, whose `links` are (transmitter,)."""
    total = 0.0
    for other in range(len(links)):
        received = (links[other].real ** 2 + links[other].imag ** 2) * powers_w[other]
        total += received if other != own else 0.0
    return total


@kernel
def play_scalar_frame(
    rules: Rules, state: State, actions: Array, links: Array, playing: Array, share: Share
) -> None:
    """As `play_frame`, on `links` (E, receiver, transmitter)."""
    powers_w = share.work.powers_w
    for env in range(share.first, share.stop):
        if not playing[env]:
            continue
        for u in range(len(powers_w)):
            user, status = rules.users[u], state.status[env, u]
            level = min(max(actions[env, user.seat, 0], -1.0), 1.0)
            asked_w = scaled_power_w(level, status.nominal_power_w, user.max_power_w)
            status.power_w = powers_w[u] = min(asked_w, rules.caps_w[u, 0])
        for u in range(len(powers_w)):
            status = state.status[env, u]
            # h / sqrt(1 + interference), and the rate is log(1 + |that|^2 p) nats.
            channel = links[env, u, u] * (1.0 / math.sqrt(1.0 + _interference(links[env, u], powers_w, u)))
            sinr = (channel.real**2 + channel.imag**2) * powers_w[u]
            status.rate_nats = status.heard_rate_nats = elementary.log(1.0 + min(sinr, rules.sinr_cap))
            status.rate_bps = status.rate_nats * rules.users[u].rate_bps_per_nat
            status.loss = -rules.users[u].rate_weight * status.rate_nats
            status.fresh, status.updates = 1, status.updates + 1
            write(state.covariances[env, u], 0, 0, 0, powers_w[u])
            write(state.channels[env, u], 0, 0, 0, channel)
        state.frames[env] += 1
