"""One frame, compiled: action -> projection -> channels and interference -> rate, loss -> feedback.

`transmit` changes nothing that a later frame depends on, so that a user's own utility or loss can be
evaluated in Python, and fail, between the two halves.
"""

import math

from mxl_gym.compiled.jit import helper, inlined, kernel
from mxl_gym.compiled.linalg import (
    ONE,
    accumulate,
    clear,
    mean_square,
    pack_matrices,
    scale_and_shift,
    total,
    trace,
)
from mxl_gym.compiled.packs import conj, real, repeated
from mxl_gym.control.interference import follow_handovers, keep_budgets
from mxl_gym.control.mxl import compiled_learning_rate
from mxl_gym.control.projection import EXPONENTIAL, load_action, project
from mxl_gym.control.rate import measure_capped_rate, suppress_interference
from mxl_gym.control.utility import CUSTOM, built_in_utility
from mxl_gym.radio.fading import advance, evaluate_links
from mxl_gym.simulator.state import (
    BACKGROUND,
    BY_UTILITY,
    DELIVERY,
    NEW_TARGET,
    NO_REPORT,
    PRESENCE,
    RETARGET,
    TAIL,
    Disturbances,
    Inputs,
    Rules,
    Share,
    State,
    Work,
    conditions_in,
)
from mxl_gym.support.arrays import Array

TRANSMIT, REPORT = 1, 2  # the halves of a frame, as flags


@inlined
def _choose_covariance(rules: Rules, state: State, env: int, u: int, actions: Array, work: Work) -> None:
    """From the seat's action, or by MXL for a background connection."""
    user, status, blocks = rules.users[u], state.status[env, u], work.spectrum.blocks
    caps_w = rules.caps_w[u]
    if user.seat == BACKGROUND:
        conditions = conditions_in(rules, env, u)
        step = compiled_learning_rate(conditions.eta, status.updates, conditions.exponent)
        scale_and_shift(state.scores[env, u], step, status.prior, blocks, user.m)
        kind, budget_w = EXPONENTIAL, user.max_power_w
    else:
        kind, action = rules.projection, actions[env, user.seat]
        budget_w = load_action(
            kind, action, status.nominal_power_w, user.max_power_w, blocks, len(caps_w), user.m
        )
    project(kind, work.spectrum, budget_w * status.active, caps_w, state.covariances[env, u], user.m)


@inlined
def project_actions(rules: Rules, state: State, env: int, actions: Array, work: Work) -> None:
    """Each connection's covariance, before its station's budget."""
    for u in range(len(rules.users)):
        status = state.status[env, u]
        status.active, status.target_nats = status.next_active, status.next_target_nats
        _choose_covariance(rules, state, env, u, actions, work)


@inlined
def receive(rules: Rules, state: State, env: int, work: Work) -> None:
    """All connections' interference, rates and utilities."""
    covariances = state.covariances[env]  # (U,) blocks of K x M x M
    # The effective channel is W^(-1/2) H, where W = noise + the sum of C Q C' over the cross links C.
    suppress_interference(
        work.links, covariances, state.noise[env], work.sharing, state.channels[env], work.matrices
    )
    for u in range(len(rules.users)):
        user, status, channel = rules.users[u], state.status[env, u], state.channels[env, u]
        status.rate_nats = measure_capped_rate(
            channel, covariances[u], rules.sinr_cap, state.rate_gradients[env, u], work.matrices
        )
        status.rate_bps = status.rate_nats * user.rate_bps_per_nat
        status.power_w = trace(covariances[u], user.m)
        if user.utility != CUSTOM:
            status.utility_w, status.slope = built_in_utility(
                user.utility, status.rate_nats, status.target_nats, status.tolerance
            )


@inlined
def transmit(rules: Rules, state: State, env: int, actions: Array, work: Work) -> None:
    """The first half of a frame."""
    follow_handovers(work.sharing, state.status[env])
    project_actions(rules, state, env, actions, work)
    keep_budgets(work.sharing, state.covariances[env])
    receive(rules, state, env, work)


@helper
def _aim_jammer(covariance: Array, count: int, m: int, jammer_to_noise: float, noise: Array) -> None:
    """Share the jammer's power in proportion to the square of each subcarrier's power; evenly if silent."""
    squares = 0.0
    for group in range(len(noise)):
        power_w = repeated(0.0)
        for i in range(m):
            power_w += real(covariance[group, i, i])
        noise[group, 0, 0] = power_w * power_w
        squares += total(noise[group, 0, 0])
    if squares > 1e-200:
        scale_and_shift(noise, jammer_to_noise * count / squares, 1.0, noise, ONE)
    else:
        scale_and_shift(noise, 0.0, 1.0 + jammer_to_noise, noise, ONE)


@inlined
def _write_report(rules: Rules, state: State, random: Disturbances, env: int, u: int, work: Work) -> None:
    """Put the frame's rate, channel and gradient V = I - phi' dR/dQ in the ring, as the user sees them."""
    user, status, frame = rules.users[u], state.status[env, u], state.frames[env]
    # Where this frame lies in the ring of reports, and in the block of random numbers.
    slot, drawn = frame % state.reported_rates_nats.shape[1], frame % max(random.events.shape[1], 1)
    state.reported_rates_nats[env, slot, u] = status.rate_nats if status.active else NO_REPORT
    channel, gradient = state.reported_channels[env, slot, u], state.reported_gradients[env, slot, u]
    rate_gradient, conditions = state.rate_gradients[env, u], conditions_in(rules, env, u)
    if user.seat != BACKGROUND or conditions.estimation_error > 0.0:
        clear(channel)
        accumulate(channel, 1.0, state.channels[env, u], user.n, user.m)
    if conditions.estimation_error > 0.0:
        rms = math.sqrt(mean_square(channel, rules.caps_w.shape[1], user.n, user.m) / 2.0)
        accumulate(
            channel, conditions.estimation_error * rms, random.estimation_noise[env, drawn, u], user.n, user.m
        )
        measure_capped_rate(channel, state.covariances[env, u], rules.sinr_cap, rate_gradient, work.matrices)
    by_rate, by_power = (
        (status.rate_slope, status.power_slope) if user.has_own_slopes else (-status.slope, 1.0)
    )
    scale_and_shift(rate_gradient, by_rate, by_power, gradient, user.m)
    if conditions.noise_scale > 0.0:
        white = random.gradient_noise[env, drawn, u]
        scale = conditions.noise_scale * random.events[env, drawn, u, TAIL]
        for group in range(len(gradient)):
            for i in range(user.m):
                for j in range(user.m):
                    gradient[group, i, j] += (white[group, i, j] + conj(white[group, j, i])) * scale


@inlined
def _apply_events(rules: Rules, state: State, events: Array, env: int, u: int) -> None:
    """Lose the report, leave or return, and move the target, as this frame's random numbers say."""
    conditions, status = conditions_in(rules, env, u), state.status[env, u]
    status.fresh &= events[DELIVERY] < conditions.update_probability
    if events[PRESENCE] < (conditions.leave_probability if status.active else conditions.return_probability):
        status.next_active = 1 - status.active
    if events[RETARGET] < conditions.retarget_probability:
        swing = conditions.target_swing * (2.0 * events[NEW_TARGET] - 1.0)
        status.next_target_nats = conditions.base_target_nats * (1.0 + swing)


@inlined
def _report(rules: Rules, state: State, random: Disturbances, env: int, work: Work) -> None:
    """The second half: the loss, the report that is due, and what the others and the jammer make of it."""
    frame, drawn_frames = state.frames[env], random.events.shape[1]
    for u in range(len(rules.users)):
        user, conditions, status = rules.users[u], conditions_in(rules, env, u), state.status[env, u]
        if user.rate_weight != BY_UTILITY:
            status.loss = -user.rate_weight * status.rate_nats
        elif not user.has_own_loss:
            status.loss = status.power_w - status.utility_w if status.active else 0.0
        _write_report(rules, state, random, env, u, work)
        # The slot of the report that was written `delay_frames` ago.
        due = (frame - conditions.delay_frames) % state.reported_rates_nats.shape[1]
        was_active = state.reported_rates_nats[env, due, u] >= 0.0  # and not NO_REPORT
        status.fresh = frame >= conditions.delay_frames and was_active
        if drawn_frames:
            _apply_events(rules, state, random.events[env, frame % drawn_frames, u], env, u)
        if status.fresh:
            status.heard_rate_nats = state.reported_rates_nats[env, due, u]
            status.updates += 1
            accumulate(state.scores[env, u], -1.0, state.reported_gradients[env, due, u], user.m, user.m)
        if conditions.jammer_to_noise > 0.0:
            count, noise = rules.caps_w.shape[1], state.noise[env, user.receiver]
            _aim_jammer(state.covariances[env, u], count, user.m, conditions.jammer_to_noise, noise)
    state.frames[env] += 1


@inlined
def load_channels(inputs: Inputs, env: int, work: Work, links: Array) -> None:
    if len(inputs.links):
        for receiver in range(len(links)):
            for transmitter in range(links.shape[1]):
                pack_matrices(inputs.links[env, receiver, transmitter], links[receiver, transmitter])
    else:
        evaluate_links(inputs.fading, env, work.taps, links)


@inlined
def finish_frame(rules: Rules, state: State, inputs: Inputs, env: int, work: Work) -> None:
    _report(rules, state, inputs.random, env, work)
    if not len(inputs.links):
        advance(inputs.fading, env)


@kernel
def play_frame(rules: Rules, state: State, inputs: Inputs, playing: Array, share: Share, halves: int) -> None:
    """Play these `halves` of a frame in those of the share's networks that are `playing`, (E,)."""
    for env in range(share.first, share.stop):
        if playing[env] and halves & TRANSMIT:
            load_channels(inputs, env, share.work, share.work.links)
            transmit(rules, state, env, inputs.actions, share.work)
        if playing[env] and halves & REPORT:
            finish_frame(rules, state, inputs, env, share.work)


@kernel
def start_episode(
    rules: Rules, state: State, env: int, nominal_w: Array, tolerances: Array, priors: Array
) -> None:
    """Reset network `env`, with each connection's nominal power, lambda and MXL prior, (U,)."""
    state.frames[env] = 0
    for noise in state.noise[env]:
        scale_and_shift(noise, 0.0, 1.0, noise, ONE)
    for u in range(len(rules.users)):
        user, conditions, status = rules.users[u], conditions_in(rules, env, u), state.status[env, u]
        status.loss = status.power_w = status.rate_nats = status.rate_bps = 0.0
        status.target_nats = status.next_target_nats = status.heard_rate_nats = conditions.base_target_nats
        status.max_power_w, status.nominal_power_w = user.max_power_w, nominal_w[u]
        status.tolerance, status.prior = tolerances[u], priors[u]
        status.active = status.next_active = 1
        status.fresh = status.updates = 0
        clear(state.scores[env, u])
        clear(state.covariances[env, u])
        clear(state.channels[env, u])
        noise = state.noise[env, user.receiver]
        scale_and_shift(noise, 1.0, conditions.jammer_to_noise, noise, ONE)  # it starts evenly
