"""The queue task's frame in torch."""

from typing import NamedTuple

from mxl_agents.layers.losses import alike_tensors
from mxl_agents.layers.tensors import TensorLike
from mxl_agents.learned.network import Tensor
from mxl_gym import InputError, Seat


class QueueStep(NamedTuple):
    """One frame of the queue task.

    Attributes:
        loss: in W.
        backlog_nats: what waits after it.
    """

    loss: Tensor
    backlog_nats: Tensor


def queue_step(
    power_w: TensorLike,
    rate_nats: TensorLike,
    backlog_nats: TensorLike,
    arrived_nats: TensorLike,
    tolerance: TensorLike,
    seat: Seat,
) -> QueueStep:
    """The queue task's loss and next backlog. Chain it through an episode to differentiate the waiting.

    Args:
        power_w: tr Q, (...).
        rate_nats: R, (...).
        backlog_nats: what waited before the frame; 0 in the first.
        arrived_nats: what arrives in it.
        tolerance: the penalty for a nat that overflows, in W/nat.
        seat: of the queue task, for its buffer and its holding cost.
    """
    if not isinstance(seat, Seat) or seat.queue is None:
        raise InputError('seat must be mxl_gym.seat_of(env) of "MXLPowerControlQueue-v0"')
    spent_w, rates_nats, before_nats, new_nats, tolerances = alike_tensors(
        power_w=power_w,
        rate_nats=rate_nats,
        backlog_nats=backlog_nats,
        arrived_nats=arrived_nats,
        tolerance=tolerance,
    )
    waiting_nats = (before_nats - rates_nats).relu() + new_nats
    kept_nats = waiting_nats.clamp(max=seat.queue.buffer_frames * seat.target_nats)
    charged_nats = seat.queue.holding_cost * kept_nats + waiting_nats - kept_nats
    return QueueStep(spent_w + tolerances * charged_nats, kept_nats)
