"""Training through the gradient of the loss, which the simulator's truth gives exactly."""

from collections.abc import Callable, Iterable
from typing import Any, Protocol

import numpy as np
import torch

from mxl_agents.learned.policy_files import StoredPolicy
from mxl_agents.training.trainer import Job, Parts, restore_torch_state, to_array, torch_state
from mxl_gym.support import Array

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
    """For weight matrices. It copes better than Adam with inputs as correlated as a signal's lags.

    It is in single precision: torch's own uses bfloat16, which is slow on most CPUs.
    """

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


class Lessons(Protocol):
    """What a network learns from. It is made from a `Job`, and the generator of its random choices."""

    kind: str  # of its `StoredPolicy`
    network: torch.nn.Module
    weights: torch.nn.ParameterDict  # that network's
    most_gradient: float  # a longer one is scaled down to this norm

    def turn(self, place: int) -> tuple[int, Iterable[tuple[torch.Tensor, dict[str, float]]]]:
        """Play in the job's world at this `place`.

        Returns:
            How many steps that counts for, and for each update its objective and what to log of it.
        """


class GradientTrainer:
    """A `Trainer` whose `lessons` take turns among the job's worlds."""

    def __init__(self, job: Job, lessons: Callable[[Job, np.random.Generator], Lessons]) -> None:
        self._job, self.steps, self._turn = job, job.steps, 0
        self.lessons = lessons(job, np.random.default_rng(job.stream.spawn(1)[0]))
        self._network = self.lessons.network.to(job.device)
        matrices, biases = ([p for p in self._network.parameters() if p.ndim == ndim] for ndim in (2, 1))
        self._optimisers: dict[str, torch.optim.Optimizer] = {"matrices": Muon(matrices)} if matrices else {}
        self._optimisers["biases"] = torch.optim.Adam(biases, fused=True)
        self._parts: Parts = {"network": self._network, **self._optimisers}
        self._losses: dict[str, float] = {}

    def _descend(self, objective: torch.Tensor) -> None:
        self._network.zero_grad()
        objective.backward()
        torch.nn.utils.clip_grad_norm_(self._network.parameters(), self.lessons.most_gradient)
        learning_rate = self._job.recipe.learning_rate * (1 - self.steps / self._job.total_steps)
        for optimiser in self._optimisers.values():
            optimiser.param_groups[0]["lr"] = learning_rate
            optimiser.step()

    def advance(self, until_steps: int, progress: Callable[[int], None]) -> None:
        while self.steps < until_steps:
            played, updates = self.lessons.turn(self._turn % len(self._job.worlds))
            for objective, logged in updates:
                self._descend(objective)
                self._losses = logged
            self._turn, self.steps = self._turn + 1, self.steps + played
            progress(self.steps)

    def losses(self) -> dict[str, float]:
        return self._losses

    def policy(self) -> StoredPolicy:
        arrays = {name: to_array(weight) for name, weight in self.lessons.weights.items()}
        return StoredPolicy({"kind": self.lessons.kind}, arrays)

    def state(self) -> dict[str, Array]:
        return torch_state(self._parts) | {"turn": np.array(self._turn)}

    def restore(self, arrays: dict[str, Array]) -> None:
        restore_torch_state(self._parts, arrays)
        self._turn = int(arrays["turn"])
