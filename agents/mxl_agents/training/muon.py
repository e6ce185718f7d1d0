"""The Muon optimiser in single precision: torch's own uses bfloat16, which is slow on most CPUs."""

from collections.abc import Iterable
from typing import Any

import torch

_MOMENTUM, _WEIGHT_DECAY = 0.95, 0.05
_NEWTON_SCHULZ = (3.4445, -4.775, 2.0315)


def _orthogonalised(matrix: torch.Tensor) -> torch.Tensor:
    """Nearly the same singular vectors, with singular values near 1."""
    if len(matrix) > matrix.shape[1]:
        return _orthogonalised(matrix.T).T
    (a, b, c), x = _NEWTON_SCHULZ, matrix / (matrix.norm() + 1e-12)
    for _ in range(5):
        square = x @ x.T
        x = torch.addmm(x, torch.addmm(square, square, square, beta=b, alpha=c), x, beta=a)
    return x


class Muon(torch.optim.Optimizer):
    """For weight matrices. It copes better than Adam with inputs as correlated as a signal's lags."""

    def __init__(self, matrices: Iterable[torch.Tensor]) -> None:
        super().__init__(matrices, {"lr": 0.0})

    def step(self, closure: Any = None) -> Any:
        rate = self.param_groups[0]["lr"]
        for weight in self.param_groups[0]["params"]:
            momentum = self.state[weight].setdefault("momentum", torch.zeros_like(weight))
            direction = _orthogonalised(
                weight.grad.lerp(momentum.lerp_(weight.grad, 1 - _MOMENTUM), _MOMENTUM)
            )
            scale = 0.2 * max(weight.shape) ** 0.5  # as large as Adam's steps, so one rate serves both
            weight.data.mul_(1 - rate * _WEIGHT_DECAY).add_(direction, alpha=-rate * scale)
