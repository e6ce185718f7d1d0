"""The tasks' losses, from a frame's power and rate. Arguments are numbers, or tensors that broadcast."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from mxl_agents.layers.tensors import TensorLike, require_real, tensors
from mxl_gym import InputError, Utility
from mxl_gym.support import common_shape, suggest


def alike_tensors(**named: TensorLike) -> list[Tensor]:
    """Shapes such as (B,) and (B, 1) would broadcast to (B, B), whose mean looks like a loss."""
    found = dict(zip(named, tensors(**named), strict=True))
    require_real(**found)
    shapes = {name: tuple(value.shape) for name, value in found.items()}
    if common_shape(**shapes) not in shapes.values():
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise InputError(f"these shapes would broadcast to one that none of them has: {listed}")
    return list(found.values())


class _OwnUtility(torch.autograd.Function):
    """A `Utility` is a pair of NumPy functions, so it runs on the CPU."""

    @staticmethod
    def forward(ctx: Any, rate_nats: Tensor, utility: Utility) -> Tensor:
        value, ctx.slope = (rate_nats.new_tensor(own.copy()) for own in utility(rate_nats.numpy(force=True)))
        return value

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return gradient * ctx.slope, None


_UTILITIES = {  # over the tolerance
    "target": lambda rate_nats, target_nats: -(target_nats - rate_nats).relu(),
    "linear": lambda rate_nats, target_nats: rate_nats,
    "log": lambda rate_nats, target_nats: target_nats * (rate_nats / target_nats).log1p(),
}


def loss(
    power_w: TensorLike,
    rate_nats: TensorLike,
    target_nats: TensorLike,
    tolerance: TensorLike,
    utility: str | Utility = "target",
) -> Tensor:
    r"""The loss of the single and the team task, :math:`\operatorname{tr} Q - \varphi(R)`, in W.

    The score is this divided by the nominal power, and for a team it is averaged over the connections.

    Args:
        power_w: tr Q, (...).
        rate_nats: R, (...).
        target_nats: the rate target.
        tolerance: :math:`\lambda`, the penalty for missed rate, in W/nat.
        utility: :math:`\varphi`, as in `mxl_gym.control.Objective`: the seat's `utility`.
    """
    spent_w, rates_nats, targets_nats, tolerances = alike_tensors(
        power_w=power_w, rate_nats=rate_nats, target_nats=target_nats, tolerance=tolerance
    )
    if isinstance(utility, Utility):
        return spent_w - _OwnUtility.apply(rates_nats, utility)
    if str(utility) not in _UTILITIES:
        raise InputError(f"unknown utility {utility!r}; {suggest(utility, _UTILITIES)}")
    return spent_w - tolerances * _UTILITIES[utility](rates_nats, targets_nats)


def efficiency_loss(power_w: TensorLike, rate_nats: TensorLike, circuit_power_w: TensorLike) -> Tensor:
    """The efficiency task's loss in nats/W: -`rate_nats` / (`circuit_power_w` + `power_w`)."""
    spent_w, rates_nats, circuits_w = alike_tensors(
        power_w=power_w, rate_nats=rate_nats, circuit_power_w=circuit_power_w
    )
    return -rates_nats / (circuits_w + spent_w)
