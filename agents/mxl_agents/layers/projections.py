"""The three maps onto {Q >= 0, tr Q <= P, tr Q_k <= cap_k}, and the action's way through them."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from mxl_agents.layers.tensors import (
    TensorLike,
    diagonals,
    identity_like,
    product,
    require_amounts,
    require_blocks,
    require_real,
    sandwich,
    tensors,
)
from mxl_gym import InputError, Seat, Team
from mxl_gym.control import EXPONENT_RANGE, Stations
from mxl_gym.support import common_shape

_BISECTIONS = {torch.float32: 32, torch.float64: 64}


class _MatrixFunction(torch.autograd.Function):
    """A function of Hermitian matrices, with a gradient that stays right where eigenvalues are equal.

    The gradient of `torch.linalg.eigh` divides by the gaps between eigenvalues, and the zero action has none.
    But the derivative of U f(a) U^H needs only the divided differences (f(a_i) - f(a_j)) / (a_i - a_j), which
    tend to f'(a_i): the formula of Daleckii and Krein.
    """

    @staticmethod
    def forward(ctx: Any, matrices: Tensor, vectors: Tensor, results: Tensor, differences: Tensor) -> Tensor:
        ctx.save_for_backward(vectors, differences)
        return product(vectors * results[..., None, :], vectors.mH)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:
        vectors, differences = ctx.saved_tensors
        return sandwich(vectors, differences * sandwich(vectors.mH, gradient)), None, None, None


class Spectrum(NamedTuple):
    """Hermitian matrices (..., M, M). Gradients flow through `matrices` alone."""

    matrices: Tensor
    values: Tensor  # (..., M), ascending
    vectors: Tensor

    @classmethod
    def of(cls, matrices: Tensor) -> "Spectrum":
        """Of the Hermitian part. A matrix that is not finite has NaN for eigenvalues."""
        matrices = (matrices + matrices.mH) / 2
        is_finite = matrices.detach().isfinite().all(-1).all(-1, keepdim=True)
        values, vectors = torch.linalg.eigh(torch.where(is_finite[..., None], matrices.detach(), 0))
        return cls(matrices, torch.where(is_finite, values, torch.nan), vectors)

    def differentiable_values(self) -> Tensor:
        """For a function that treats equal eigenvalues alike."""
        moving = diagonals(sandwich(self.vectors.mH, self.matrices))
        return self.values + (moving - moving.detach())

    def lowered(self, shift: Tensor) -> "Spectrum":
        """Minus `shift`, (..., 1), times the identity."""
        matrices = self.matrices - shift[..., None] * identity_like(self.matrices)
        return Spectrum(matrices, self.values - shift.detach(), self.vectors)

    def positive_part(self) -> Tensor:
        """Without the negative eigenvalues. At zero the slope is a half, so that training can leave it."""
        kept, sizes = self.values.clamp(min=0), self.values.abs()
        kept_sums, size_sums = (own[..., :, None] + own[..., None, :] for own in (kept, sizes))
        differences = torch.where(size_sums > 0, kept_sums / size_sums, 0.5)
        return _MatrixFunction.apply(self.matrices, self.vectors, kept, differences)

    def exponential(self) -> Tensor:
        rows, columns = self.values[..., :, None], self.values[..., None, :]
        gaps = (rows - columns).abs()
        differences = torch.maximum(rows, columns).exp() * torch.where(gaps > 0, -(-gaps).expm1() / gaps, 1)
        return _MatrixFunction.apply(self.matrices, self.vectors, self.values.exp(), differences)


def _checked(matrices: TensorLike, budget_w: TensorLike, caps_w: TensorLike | None) -> list[Tensor]:
    """The blocks (..., K, M, M), budgets (..., 1) and caps (..., K), all with the same leading axes."""
    blocks, budgets_w, mask_w = tensors(
        matrices=matrices, power=budget_w, caps_w=math.inf if caps_w is None else caps_w
    )
    require_blocks("matrices", blocks)
    require_real(power=budgets_w, caps_w=mask_w)
    require_amounts(power=budget_w, caps_w=caps_w)
    count = blocks.shape[-3]
    if caps_w is not None and mask_w.shape != (count,):
        raise InputError(f"caps_w must have shape ({count},), not {tuple(mask_w.shape)}")
    if mask_w.requires_grad:
        raise InputError("there is no gradient by caps_w; detach it")
    batch = common_shape(matrices=blocks.shape[:-3], power=budgets_w.shape)
    return [
        blocks.expand(*batch, -1, -1, -1),
        budgets_w.expand(batch)[..., None],
        mask_w.expand(*batch, count),
    ]


@torch.no_grad()
def _are_capped(log_weights: Tensor, log_unused: Tensor, budget_w: Tensor, caps_w: Tensor) -> Tensor:
    """Which subcarriers reach their caps when the budget is shared by weight, (..., K)."""
    # As the power for each unit of weight rises, they reach them in this order.
    log_levels, order = torch.where(log_weights > -math.inf, caps_w.log() - log_weights, math.inf).sort()
    later = torch.cat([log_weights.gather(-1, order)[..., 1:], log_unused], -1)
    uncapped_w = (log_levels + later.flip(-1).logcumsumexp(-1).flip(-1)).exp()
    is_reached = caps_w.gather(-1, order).cumsum(-1) + uncapped_w < budget_w
    return is_reached.scatter(-1, order, is_reached)


def _shared(
    blocks: Tensor, log_factors: Tensor, log_unused: Tensor, budget_w: Tensor, caps_w: Tensor
) -> Tensor:
    """Scale the blocks so that each gets a share of the budget, up to its cap.

    A block's weight is its trace times exp(log_factors); leaving power unused has a weight as well.
    """
    traces = diagonals(blocks).sum(-1)
    is_capped = _are_capped(traces.log() + log_factors, log_unused, budget_w, caps_w)
    log_free = torch.cat([torch.where(is_capped, -math.inf, log_factors), log_unused], -1)
    factors = (log_free - log_free.amax(-1, keepdim=True).nan_to_num(neginf=0)).exp()
    weights = (factors[..., :-1] * traces).sum(-1, keepdim=True) + factors[..., -1:]
    left_w = budget_w - torch.where(is_capped, caps_w, 0).sum(-1, keepdim=True)
    # Both sides of a `where` are differentiated, so neither may divide by zero.
    free_scales = factors[..., :-1] * left_w / torch.where(weights == 0, 1, weights)
    capped_scales = torch.where(is_capped, caps_w, 0) / torch.where(is_capped, traces, 1)
    return blocks * torch.where(is_capped, capped_scales, free_scales)[..., None, None]


def project_scaled(matrices: TensorLike, power_w: TensorLike, caps_w: TensorLike | None = None) -> Tensor:
    r"""The covariance that has a given shape and spends a given power: :math:`P A_+ / \operatorname{tr} A_+`.

    :math:`A_+` is A without its negative eigenvalues, or I if nothing is left. Power that a cap cuts off
    goes to the other subcarriers.

    Args:
        matrices: Hermitian A, (..., K, M, M), in any unit.
        power_w: P, a number or (...).
        caps_w: the spectral mask, (K,).

    Returns:
        Q, (..., K, M, M) in W.
    """
    blocks, budget_w, mask_w = _checked(matrices, power_w, caps_w)
    spectrum = Spectrum.of(blocks)
    is_empty = (spectrum.values <= 0).all(-1).all(-1)[..., None, None, None]
    shapes = torch.where(is_empty, identity_like(blocks), spectrum.positive_part())
    return _shared(shapes, torch.zeros_like(mask_w), torch.full_like(budget_w, -math.inf), budget_w, mask_w)


def project_exponential(
    scores: TensorLike, max_power_w: TensorLike, caps_w: TensorLike | None = None
) -> Tensor:
    r"""MXL's map :math:`P \exp(S) / (1 + \operatorname{tr} \exp S)`; under a mask, its entropic projection.

    Args:
        scores: Hermitian S, (..., K, M, M).
        max_power_w: P, a number or (...).
        caps_w: the spectral mask, (K,).

    Returns:
        Q, (..., K, M, M) in W.
    """
    blocks, budget_w, mask_w = _checked(scores, max_power_w, caps_w)
    spectrum = Spectrum.of(blocks)
    largest = spectrum.values[..., -1:]  # taken out of each block, so that nothing overflows
    shapes = spectrum.lowered(largest).exponential()
    return _shared(shapes, largest[..., 0], torch.zeros_like(budget_w), budget_w, mask_w)


def _least_cut(values: Tensor, earlier_cuts: Tensor, budget_w: Tensor) -> Tensor:
    """The least c >= 0 for which the positive parts of values - max(c, earlier_cuts) fit the budget.

    The first two are (..., count), and the budget and c are (..., 1).
    """
    with torch.no_grad():

        def exceeds(cut: Tensor) -> Tensor:
            return (values - torch.maximum(cut, earlier_cuts)).clamp(min=0).sum(-1, keepdim=True) > budget_w

        low = torch.zeros_like(budget_w)
        is_needed = exceeds(low)
        high = torch.where(is_needed, values.amax(-1, keepdim=True), 0)
        for _ in range(_BISECTIONS[values.dtype]):
            middle = (low + high) / 2
            is_low = exceeds(middle)
            low, high = torch.where(is_low, middle, low), torch.where(is_low, high, middle)
        is_moving = is_needed & (values >= high) & (earlier_cuts <= high)
    # The cut follows these eigenvalues and the budget, so that the sum stays on the budget.
    excess_w = torch.where(is_moving, values, 0).sum(-1, keepdim=True) - torch.where(is_needed, budget_w, 0)
    return high + (excess_w - excess_w.detach()) / is_moving.sum(-1, keepdim=True).clamp(min=1)


def project_euclidean(
    matrices: TensorLike, max_power_w: TensorLike, caps_w: TensorLike | None = None
) -> Tensor:
    """The feasible covariance that is nearest in the Frobenius norm.

    Args:
        matrices: Hermitian A, (..., K, M, M) in W.
        max_power_w: the power limit, a number or (...).
        caps_w: the spectral mask, (K,).

    Returns:
        Q, (..., K, M, M) in W.
    """
    blocks, budget_w, mask_w = _checked(matrices, max_power_w, caps_w)
    spectrum = Spectrum.of(blocks)
    values = spectrum.differentiable_values()
    own = torch.zeros_like(values[..., :1])
    if caps_w is not None:
        own = _least_cut(values, own, mask_w[..., None])
    common = _least_cut(values.flatten(-2), own.expand_as(values).flatten(-2), budget_w)[..., None]
    projected = spectrum.lowered(torch.where(own > common, own, common)).positive_part()
    return torch.where(mask_w[..., None, None] == 0, 0, projected)


def _hermitian(coordinates: Tensor) -> Tensor:
    """Real parts lie on and above the diagonal of (..., M, M), and imaginary parts below."""
    below = coordinates.tril(-1)
    return torch.complex(coordinates.triu() + coordinates.triu(1).mT, below.mT - below)


def _of_seat(actions: Tensor, seat: Seat, nominal_power_w: Tensor) -> Tensor:
    actions, m, max_w = actions.clamp(-1, 1), seat.tx_antennas, seat.max_power_w
    level, blocks = actions[..., 0], _hermitian(actions[..., 1:].unflatten(-1, (seat.subcarriers, m, m)))
    identity = identity_like(blocks)
    if seat.projection == "scaled":
        # At a tie these two have half the slope each, where `clamp` would count the kink at 0 twice.
        below, above = (side(level, torch.zeros_like(level)) for side in (torch.minimum, torch.maximum))
        power_w = nominal_power_w * (1 + below) * (max_w / nominal_power_w) ** above
        return project_scaled(blocks + identity, power_w.clamp(max=max_w), seat.caps_w)
    shift = level[..., None, None, None] * identity
    if seat.projection == "euclidean":
        return project_euclidean(max_w * (blocks + shift / seat.dimensions), max_w, seat.caps_w)
    return project_exponential(EXPONENT_RANGE * (blocks + shift), max_w, seat.caps_w)


def _within_budgets(asked: Tensor, stations: Stations, station_of: TensorLike | None) -> Tensor:
    """A station that runs out of power scales down all its covariances, (..., U, K, M, M), alike."""
    if stations.hands_over and station_of is None:
        raise InputError('these stations hand over; give station_of, as in a step\'s info["station"]')
    asked_w, of = tensors(
        asked=diagonals(asked).sum((-2, -1)), station_of=stations.of if station_of is None else station_of
    )
    if common_shape(actions=asked_w.shape, station_of=of.shape) != asked_w.shape:
        raise InputError(f"station_of must have shape {tuple(asked_w.shape)}, not {tuple(of.shape)}")
    totals_w = ((of[..., None] == of[..., None, :]) * asked_w[..., None, :]).sum(-1)  # of each one's station
    return asked * (stations.power_w / totals_w.clamp(min=stations.power_w))[..., None, None, None]


def covariances(
    actions: TensorLike, seat: Seat | Team, nominal_power_w: TensorLike, station_of: TensorLike | None = None
) -> Tensor:
    """What the environment plays for these actions, under the seat's projection, power limit and mask.

    As in the environment, actions are clipped to [-1, 1], so an entry outside has no gradient. A station's
    budget needs all its connections, so with `station_power_w` a lone seat is refused.

    Args:
        actions: (..., action size).
        seat: from `mxl_gym.seat_of(env)`, or for all connections at once `mxl_gym.team_of(env)`.
        nominal_power_w: the episode's: a number or (...), and for a team (..., U).
        station_of: each connection's station, (..., U), where stations have a budget and hand over.

    Returns:
        Complex (..., K, M, M) in W. A team's are (..., U, K, M, M), padded with zeros to the most antennas.
    """
    if not isinstance(seat, Seat | Team):
        raise InputError(f"seat must be mxl_gym.seat_of(env) or team_of(env), not {type(seat).__name__}")
    given, nominal_w = tensors(actions=actions, nominal_power_w=nominal_power_w)
    require_real(actions=given, nominal_power_w=nominal_w)
    require_amounts(nominal_power_w=nominal_power_w)
    if given.shape[-1:] != (seat.action_size,):
        raise InputError(f"actions must have shape (..., {seat.action_size}), not {tuple(given.shape)}")
    batch = (*given.shape[:-1], *([len(seat.seats)] if isinstance(seat, Team) else []))
    if common_shape(actions=batch, nominal_power_w=nominal_w.shape) != batch:
        raise InputError(f"nominal_power_w must be one number or {batch}, not {tuple(nominal_w.shape)}")
    if isinstance(seat, Seat) and seat.stations and seat.stations.has_budget:
        raise InputError(
            "station_power_w is shared with other connections; give mxl_gym.team_of(env) as the seat"
        )
    if isinstance(seat, Seat):
        return _of_seat(given, seat, nominal_w)
    parts = given.split([own.action_size for own in seat.seats], -1)
    played = map(_of_seat, parts, seat.seats, nominal_w.expand(batch).unbind(-1))
    m = max(own.tx_antennas for own in seat.seats)
    asked = torch.stack([torch.nn.functional.pad(own, (0, m - own.shape[-1]) * 2) for own in played], -4)
    return (
        _within_budgets(asked, seat.stations, station_of)
        if seat.stations and seat.stations.has_budget
        else asked
    )
