"""What base stations can tell one another: prices and cross links.

A frame that needs them has a kernel of its own, so that other frames pay nothing.
"""

import math
from typing import NamedTuple

import numpy as np

from mxl_gym.compiled import packs
from mxl_gym.compiled.jit import helper, kernel
from mxl_gym.compiled.linalg import clear, total, trace
from mxl_gym.compiled.packs import conj, read, repeated
from mxl_gym.control.interference import Sharing, follow_handovers
from mxl_gym.control.prices import price_scratch, write_prices
from mxl_gym.control.utility import TARGET
from mxl_gym.simulator.frame import REPORT, TRANSMIT, finish_frame, load_channels, transmit
from mxl_gym.simulator.state import BY_UTILITY, Inputs, Rules, Share, State, Work
from mxl_gym.support.arrays import Array
from mxl_gym.worlds.channels import Channels

_COST_MEMORY = 0.7  # the weight that a nat's cost keeps of its last value


class Exchange(NamedTuple):
    """For E networks of U connections, in rings of D slots. What is not wanted has no slots."""

    nat_costs: Array  # (E, U): what one more nat would add to the sum of the scores
    prices: Array  # (E, D, U) blocks, in 1/W
    links: Array  # (E, D, receiver, transmitter, K, N, M), at a noise power of 1 with any jammer
    scratch: Array  # (E,)

    @classmethod
    def allocate(cls, envs: int, channels: Channels, price_slots: int, link_slots: int) -> "Exchange":
        users, count, n, m = channels.shape
        return cls(
            nat_costs=np.zeros((envs, users)),
            prices=packs.zeros((envs, price_slots, users, packs.groups(count), m, m)),
            links=np.zeros((envs, link_slots, *channels.link_shape), complex),
            scratch=packs.zeros((envs, *price_scratch(n, m).shape)),
        )


@helper
def _inner(left: Array, right: Array, m: int) -> float:
    """The sum of tr(A B) over Hermitian blocks."""
    result = repeated(0.0)
    for group in range(len(left)):
        for i in range(m):
            for j in range(m):
                result += left[group, i, j] * conj(right[group, i, j])
    return total(result)


@helper
def _nat_cost(rules: Rules, state: State, env: int, u: int, last_prices: Array) -> float:
    """Under a target, the cost of the connection's power over the nats that more of it would bring."""
    user, status, played = rules.users[u], state.status[env, u], state.covariances[env, u]
    if not status.active:
        return 0.0
    if user.rate_weight != BY_UTILITY:
        return user.rate_weight
    if user.utility != TARGET:
        return status.slope / status.nominal_power_w
    spent = trace(played, user.m) / status.nominal_power_w
    if state.frames[env]:
        spent += _inner(last_prices, played, user.m)
    elasticity_nats = _inner(state.rate_gradients[env, u], played, user.m)
    most = status.tolerance / status.nominal_power_w
    return spent / elasticity_nats if spent < most * elasticity_nats else most


@helper
def _price(rules: Rules, state: State, exchange: Exchange, env: int, work: Work) -> None:
    frame, slots, costs = state.frames[env], exchange.prices.shape[1], exchange.nat_costs[env]
    for u in range(len(costs)):
        cost = _nat_cost(rules, state, env, u, exchange.prices[env, (frame - 1) % slots, u])
        is_smoothed = frame and rules.users[u].rate_weight == BY_UTILITY
        costs[u] = _COST_MEMORY * costs[u] + (1 - _COST_MEMORY) * cost if is_smoothed else cost
    prices, scratch = exchange.prices[env, frame % slots], exchange.scratch[env]
    follow_handovers(work.sharing, state.status[env])
    write_prices(
        work.links,
        state.covariances[env],
        state.noise[env],
        work.sharing,
        costs,
        rules.sinr_cap,
        prices,
        scratch,
    )


@helper
def keep_links(links: Array, noise: Array, out: Array) -> None:
    receivers, transmitters, count, n, m = out.shape
    for receiver in range(receivers):
        for k in range(count):
            scale = 1.0 / math.sqrt(read(noise[receiver], k, np.intp(0), np.intp(0)).real)
            for transmitter in range(transmitters):
                for i in range(n):
                    for j in range(m):
                        out[receiver, transmitter, k, i, j] = scale * read(
                            links[receiver, transmitter], k, i, j
                        )


@helper
def _clear_links(links: Array, sharing: Sharing | None, u: int) -> None:
    """Those from a connection's transmitter, or if that is shared, those into its receiver."""
    if sharing is None or sharing.is_uplink:
        for receiver in range(len(links)):
            clear(links[receiver, u])
    else:
        for link in links[u]:
            clear(link)


@kernel
def look_ahead(state: State, inputs: Inputs, chosen: Array, share: Share, out: Array) -> None:
    """Put the next frame's links in `out`, (E, 1, ...) as in `Exchange`. Who will be away has none."""
    links = share.work.next_links
    for env in range(share.first, share.stop):
        if chosen[env]:
            load_channels(inputs, env, share.work, links)
            for u in range(state.status.shape[1]):
                if not state.status[env, u].next_active:
                    _clear_links(links, share.work.sharing, u)
            keep_links(links, state.noise[env], out[env, 0])


@kernel
def play_exchanging_frame(
    rules: Rules, state: State, inputs: Inputs, playing: Array, share: Share, halves: int, exchange: Exchange
) -> None:
    """As `play_frame`, and fill in the `exchange` between the halves."""
    work, link_slots = share.work, exchange.links.shape[1]
    for env in range(share.first, share.stop):
        if not playing[env]:
            continue
        load_channels(inputs, env, work, work.links)
        if halves & TRANSMIT:
            transmit(rules, state, env, inputs.actions, work)
        if halves & REPORT:
            if exchange.prices.shape[1]:
                _price(rules, state, exchange, env, work)
            if link_slots:
                keep_links(work.links, state.noise[env], exchange.links[env, state.frames[env] % link_slots])
            finish_frame(rules, state, inputs, env, work)
