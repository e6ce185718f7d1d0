"""The simulator's parameters and state: plain arrays that compiled code works on."""

from functools import lru_cache
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from mxl_gym.compiled import packs
from mxl_gym.compiled.jit import inlined
from mxl_gym.control.hermitian import adjoint, spectral_norm
from mxl_gym.control.interference import Sharing
from mxl_gym.control.projection import PROJECTIONS, Spectrum
from mxl_gym.control.rate import scratch_matrices, sinr_cap_of
from mxl_gym.control.stations import ends_of
from mxl_gym.control.utility import CUSTOM, LINEAR, UTILITIES
from mxl_gym.radio.fading import Fading, tap_scratch
from mxl_gym.settings import Settings, any_set
from mxl_gym.simulator.needs import Needs
from mxl_gym.support.arrays import Array
from mxl_gym.worlds.channels import Channels, jammer_to_noise

PRESENCE, RETARGET, NEW_TARGET, DELIVERY, TAIL = range(5)  # the columns of `events`
HEAVY_TAIL_DEGREES = 5  # Theorem 2 asks for more than four finite moments
_BLOCK_FRAMES = 50
_BLOCK_PACKS = 4096
BACKGROUND = -1  # the seat of a connection that runs MXL by itself
NO_REPORT = -1.0  # the reported rate of a frame in which the connection was away
BY_UTILITY = -1.0  # in place of a rate's weight

# A connection's settings.
USER = np.dtype(
    [
        ("seat", np.int64),  # its place among the actions, or BACKGROUND
        ("receiver", np.int64),
        ("n", np.int64),  # receive antennas
        ("m", np.int64),  # transmit antennas
        ("utility", np.int64),  # its index in UTILITIES, or CUSTOM
        ("has_own_loss", np.int64),  # 1 if its task gives the loss between the halves of a frame
        ("has_own_slopes", np.int64),  # likewise
        ("max_power_w", np.float64),
        ("told_target_nats", np.float64),  # its seat's, which observations are relative to
        ("rate_bps_per_nat", np.float64),
        ("rate_weight", np.float64),  # what a nat counts for in its loss and its prices, or BY_UTILITY
    ]
)
# Those that an episode may draw.
CONDITIONS = np.dtype(
    [
        ("delay_frames", np.int64),
        ("base_target_nats", np.float64),  # before any jump
        ("noise_scale", np.float64),  # of the standard normal noise on its gradient
        ("estimation_error", np.float64),
        ("update_probability", np.float64),
        ("leave_probability", np.float64),  # in each frame, like the next two
        ("return_probability", np.float64),
        ("retarget_probability", np.float64),
        ("target_swing", np.float64),
        ("jammer_to_noise", np.float64),
        ("eta", np.float64),  # of its MXL in the background, like the next
        ("exponent", np.float64),
    ]
)
# The numbers in a step's info.
MEASURES = (
    "loss",
    "power_w",
    "rate_nats",
    "rate_bps",
    "target_nats",
    "tolerance",
    "max_power_w",
    "nominal_power_w",
)
# A connection's last frame. The measures come first, so that an info is the start of a record.
STATUS = np.dtype(
    [
        *((name, np.float64) for name in MEASURES),
        ("utility_w", np.float64),  # phi(R)
        ("slope", np.float64),  # phi'(R), in W/nat
        ("power_slope", np.float64),  # of a task's own loss, like the next
        ("rate_slope", np.float64),
        ("prior", np.float64),  # of a background connection's MXL
        ("next_target_nats", np.float64),
        ("heard_rate_nats", np.float64),  # in the newest report that has arrived
        ("active", np.int64),  # 0 while it is away
        ("next_active", np.int64),
        ("fresh", np.int64),  # 1 if a report has just arrived
        ("updates", np.int64),  # how many have arrived
        ("station", np.int64),
    ]
)


@lru_cache(maxsize=64)
def gradient_noise_norm(subcarriers: int, m: int) -> float:
    """The rms spectral norm of K blocks A + A^H, where A's real and imaginary parts are standard normal."""
    samples = max(200_000 // (subcarriers * m * m), 4)
    white = np.random.default_rng(0).standard_normal((samples, subcarriers, m, m, 2)).view(complex)[..., 0]
    return float(np.sqrt(np.mean(spectral_norm(white + adjoint(white)) ** 2)))


def conditions_of(channels: Channels) -> list[tuple[float, ...]]:
    """Each connection's record of `CONDITIONS`."""
    settings, count = channels.settings, len(channels.connections)
    jammer_ratios = jammer_to_noise(settings, None, count)  # without stations, one for each connection
    names = ("feedback_delay_frames", "gradient_noise", "estimation_error", "update_probability")
    churn = (
        (1 / settings.mean_on_frames, 1 / settings.mean_off_frames) if settings.mean_off_frames else (0, 0)
    )
    return [
        (
            delay_frames,
            target_nats,
            noise and noise / gradient_noise_norm(c.subcarriers, c.tx_antennas),
            error,
            update_probability,
            *((0, 0) if c.index == settings.focal else churn),
            1 / settings.target_hold_frames,
            settings.target_swing,
            jammer_ratios[c.index],
            settings.background_eta,
            settings.background_exponent,
        )
        for c, target_nats, delay_frames, noise, error, update_probability in zip(
            channels.connections,
            channels.targets_nats,
            *(settings.each(name, count) for name in names),
            strict=True,
        )
    ]


class Randomness(NamedTuple):
    """Which of the `Disturbances` some settings need."""

    events: bool
    gradient: bool
    estimation: bool
    has_heavy_tails: bool = False

    @classmethod
    def of(cls, settings: Settings) -> "Randomness":
        gradient, estimation = any_set(settings.gradient_noise), any_set(settings.estimation_error)
        loses_reports = bool(np.min(settings.update_probability) < 1)
        events = (
            gradient or estimation or loses_reports or bool(settings.target_swing or settings.mean_off_frames)
        )
        return cls(events, gradient, estimation, settings.gradient_noise_tails == "heavy")


class Disturbances(NamedTuple):
    """Everything random within an episode, drawn ahead of the frames and whatever the policy does.

    It holds a block of B frames for each of E networks. An array that no setting needs has no frames.
    """

    events: Array  # (E, B, U, 5): four uniform numbers, and the factor that makes noise heavy-tailed
    gradient_noise: Array  # (E, B, U) blocks of standard normal parts
    estimation_noise: Array

    @classmethod
    def allocate(cls, envs: int, shape: tuple[int, int, int, int], needs: list[Randomness]) -> "Disturbances":
        """With room for each of these `needs`."""
        users, subcarriers, n, m = shape
        events, gradient, estimation = (any(own[field] for own in needs) for field in range(3))
        groups = packs.groups(subcarriers)
        frames = int(np.clip(_BLOCK_PACKS // (users * groups * max(n, m) * m), 1, _BLOCK_FRAMES))
        return cls(
            np.zeros((envs, frames * events, users, TAIL + 1)),
            packs.zeros((envs, frames * gradient, users, groups, m, m)),
            packs.zeros((envs, frames * estimation, users, groups, n, m)),
        )

    def refill(self, env: int, rng: np.random.Generator, need: Randomness) -> None:
        rng.random(out=self.events[env])
        tails = self.events[env, :, :, TAIL]
        degrees = HEAVY_TAIL_DEGREES
        tails[:] = (
            np.sqrt((degrees - 2) / rng.chisquare(degrees, tails.shape)) if need.has_heavy_tails else 1.0
        )
        for blocks in compress(
            (self.gradient_noise, self.estimation_noise), (need.gradient, need.estimation)
        ):
            rng.standard_normal(out=blocks[env].reshape(-1).view(np.float64))


class Rules(NamedTuple):
    """What never changes during an episode."""

    users: Array  # (U,) USER
    conditions: Array  # (E, U) CONDITIONS, or (1, U) if no episode draws its own; see `conditions_in`
    caps_w: Array  # (U, K), infinite where there is no mask
    projection: int  # its index in PROJECTIONS
    sinr_cap: float  # infinite where there is none

    @classmethod
    def build(cls, channels: Channels, seated: list[int], needs: Needs, envs: int) -> "Rules":
        settings, (count, subcarriers, _, _) = channels.settings, channels.shape
        users, caps_w = np.zeros(count, USER), np.full((count, subcarriers), np.inf)
        for user, c in zip(users, channels.connections, strict=True):
            user["seat"] = seated.index(c.index) if c.index in seated else BACKGROUND
            user["n"], user["m"] = c.rx_antennas, c.tx_antennas
            user["utility"] = UTILITIES.index(c.utility) if isinstance(c.utility, str) else CUSTOM
            if c.reports_rate_gradient and c.index in seated:  # this utility has a slope at every rate
                user["utility"] = LINEAR
            user["rate_weight"] = c.weight if needs.weighs_rates else BY_UTILITY
            user["max_power_w"], user["told_target_nats"] = c.max_power_w, c.target_nats
            if c.caps_w is not None:
                caps_w[c.index] = c.caps_w
        users["has_own_loss"][seated] = needs.own_loss is not None
        users["has_own_slopes"][seated] = needs.weighs_rates or bool(
            needs.own_loss and needs.own_loss.task.has_slopes
        )
        users["rate_bps_per_nat"] = settings.subcarrier_spacing_hz / np.log(2)
        users["receiver"] = ends_of(channels.stations, count)[0]
        conditions = np.array(conditions_of(channels), CONDITIONS)
        return cls(
            users=users,
            conditions=np.tile(conditions, (envs if channels.draws.given else 1, 1)),
            caps_w=caps_w,
            projection=PROJECTIONS.index(settings.projection),
            sinr_cap=sinr_cap_of(settings.sinr_cap_db),
        )


@inlined
def conditions_in(rules: Rules, env: int, u: int) -> Any:
    """Those of connection `u` in network `env`."""
    return rules.conditions[min(env, len(rules.conditions) - 1), u]


class State(NamedTuple):
    """E networks of U connections. Matrices are blocks; reports wait in a ring of D slots."""

    frames: Array  # (E,) played so far
    status: Array  # (E, U) STATUS
    scores: Array  # (E, U) MXL's Y
    noise: Array  # (E, receiver) a number for each subcarrier
    covariances: Array  # (E, U) of the last frame, like the next two
    channels: Array
    rate_gradients: Array
    reported_rates_nats: Array  # (E, D, U), or NO_REPORT
    reported_channels: Array  # (E, D, U)
    reported_gradients: Array  # (E, D, U)

    @classmethod
    def allocate(cls, envs: int, slots: int, channels: Channels) -> "State":
        users, subcarriers, n, m = channels.shape
        each, ring = (envs, users, packs.groups(subcarriers)), (envs, slots, users, packs.groups(subcarriers))
        return cls(
            frames=np.zeros(envs, np.int64),
            status=np.zeros((envs, users), STATUS),
            scores=packs.zeros((*each, m, m)),
            noise=packs.zeros((envs, channels.link_shape[0], packs.groups(subcarriers), 1, 1)),
            covariances=packs.zeros((*each, m, m)),
            channels=packs.zeros((*each, n, m)),
            rate_gradients=packs.zeros((*each, m, m)),
            reported_rates_nats=np.zeros((envs, slots, users)),
            reported_channels=packs.zeros((*ring, n, m)),
            reported_gradients=packs.zeros((*ring, m, m)),
        )


class Work(NamedTuple):
    """One thread's scratch space."""

    links: Array  # (receiver, transmitter) blocks of the frame's channels
    taps: Array  # one transmitter's delay line
    matrices: Array  # for the interference and the rate
    spectrum: Spectrum  # for projections
    spare: Array  # one connection's M x M blocks
    powers_w: Array  # (U,)
    next_links: Array  # like `links`, if connections see the frame to come
    link_parts: Array  # the links that one connection sees, as real numbers
    sharing: Sharing | None

    @classmethod
    def allocate(cls, channels: Channels) -> "Work":
        (users, subcarriers, n, m), first = channels.shape, channels.connections[0]
        receivers, transmitters = channels.link_shape[:2]
        return cls(
            links=packs.zeros((receivers, transmitters, packs.groups(subcarriers), n, m)),
            taps=tap_scratch(channels.fading),
            matrices=scratch_matrices(n, m),
            spectrum=Spectrum.allocate(subcarriers, m),
            spare=packs.zeros((packs.groups(subcarriers), m, m)),
            powers_w=np.zeros(users),
            next_links=packs.zeros(
                (receivers * (first.csi == "current"), transmitters, packs.groups(subcarriers), n, m)
            ),
            link_parts=np.zeros(2 * first.seen_ends * subcarriers * n * m),
            sharing=Sharing.of(channels.stations, subcarriers, n, m),
        )


class Share(NamedTuple):
    """One thread's part of a batch: the networks from `first` up to `stop`."""

    first: int
    stop: int
    work: Work


class Inputs(NamedTuple):
    """What a frame takes in, for each of E networks."""

    actions: Array  # (E, seats, the largest action size)
    fading: Fading  # evaluated if there are no `links`
    links: Array  # (E or 0, receiver, transmitter, K, N, M): channels that Python has loaded
    random: Disturbances
