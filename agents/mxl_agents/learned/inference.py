"""What a policy is told about the quality of its channel estimates."""

import numpy as np

from mxl_agents.agent import Memory
from mxl_agents.baselines.estimation import ChannelEstimate
from mxl_agents.learned.layout import Evidence
from mxl_gym import Feedback, Seat
from mxl_gym.support import Array


def no_sightings(feedback: Feedback) -> Memory:
    """A sighting is a report that says more than the rate."""
    count = len(feedback.frames)
    return {
        "sightings": np.zeros(count),
        "sighting_age": np.zeros(count),  # in reports
        "since_first_sighting": np.zeros(count),  # likewise, and counting that one
    }


def count_sighting(seat: Seat, memory: Memory, fresh: Array, estimate: ChannelEstimate) -> Evidence:
    """Call it once a frame."""
    memory["sightings"] = sightings = memory["sightings"] + estimate.seen
    memory["sighting_age"] = (memory["sighting_age"] + fresh) * ~estimate.seen
    memory["since_first_sighting"] = memory["since_first_sighting"] + (fresh & (sightings > 0))
    return Evidence(
        sighting_age=np.log1p(np.minimum(memory["sighting_age"], 20)),
        unseen=sightings == 0,
        seen_share=sightings / np.maximum(memory["reports"], 1),
        rescale=np.arcsinh(5.0 * estimate.rescale) * fresh,
        gradient_noise=np.log1p(2.0 * seat.gradient_noise),
        estimation_error=np.log1p(3.0 * seat.estimation_error),
    )
