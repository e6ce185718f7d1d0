"""A torch module from observations to actions, as an agent."""

from mxl_gym import Any, InputError
from mxl_gym.support import Array

_CHECKED_CALLS = 3
_HAS_MEMORY = (
    "the module is recurrent, and its memory would outlast an episode; give it a method "
    "predict(observation, state, episode_start) that returns the action and the next state"
)


class ModuleAgent:
    """It calls the module on a batch in evaluation mode, and leaves it in the mode that it was in."""

    batched = True

    def __init__(self, module: Any) -> None:
        import torch

        if any(isinstance(part, torch.nn.RNNBase | torch.nn.RNNCellBase) for part in module.modules()):
            raise InputError(_HAS_MEMORY)
        self._module, self._calls = module, 0

    def _actions(self, inputs: Any) -> Any:
        """The first calls are made twice, on the same random numbers: only a memory can set them apart."""
        import torch

        self._calls += 1
        if self._calls > _CHECKED_CALLS:
            return self._module(inputs)
        with torch.random.fork_rng([inputs.device] if inputs.is_cuda else []):
            first = self._module(inputs.clone())
            if not isinstance(first, torch.Tensor):
                raise InputError(f"the module must return a tensor of actions, not {type(first).__name__}")
            first = first.clone()
        actions = self._module(inputs)
        if not torch.allclose(first, actions, atol=1e-6, equal_nan=True):
            raise InputError(_HAS_MEMORY)
        return actions

    def predict(self, observations: Array) -> Array:
        import torch

        given, module = torch.tensor(observations), self._module
        weights = next((own for own in module.parameters() if own.is_floating_point()), given)
        modes = {part: part.training for part in module.modules()}
        try:
            with torch.no_grad():
                module.eval()
                actions = self._actions(torch.atleast_2d(given).to(weights))
        finally:
            for part, is_training in modes.items():
                part.training = is_training
        return (actions if given.ndim > 1 else actions[0]).numpy(force=True)
