"""The environment's projections, rates and losses as differentiable torch functions, and channels for them.

Each function takes any leading axes, and works in the precision and on the device of its tensors.
"""

from mxl_gym.support import require_extra

try:
    from mxl_agents.layers.dataset import ChannelDataset
    from mxl_agents.layers.losses import efficiency_loss, loss
    from mxl_agents.layers.physics import cost, power, rate, rates
    from mxl_agents.layers.projections import (
        covariances,
        project_euclidean,
        project_exponential,
        project_scaled,
    )
    from mxl_agents.layers.queueing import QueueStep, queue_step
except ImportError:
    require_extra("torch", "train")  # which says how to install it, if that is the cause
    raise

__all__ = [
    "ChannelDataset",
    "QueueStep",
    "cost",
    "covariances",
    "efficiency_loss",
    "loss",
    "power",
    "project_euclidean",
    "project_exponential",
    "project_scaled",
    "queue_step",
    "rate",
    "rates",
]
