"""A forecast of every link of a team, for agents that are told of the links late.

Each link has its own predictor h' = a h + b h_before, fitted by least squares to its past in this episode.
"""

from typing import NamedTuple

import numpy as np

from mxl_agents.agent import Memory
from mxl_gym import Team, TeamFeedback
from mxl_gym.support import Array

# Chosen on validation seeds. The prior on (a, b) counts as so many samples with an error of the usual step.
_PRIOR_A, _PRIOR_SAMPLES = 0.9, 3.0
_KEPT = 0.995  # of the sums, at each report
# Running sums of products among the newest link (0) and the two before it.
_PAIRS = ((0, 0), (0, 1), (0, 2), (1, 1), (1, 2), (2, 2))


class LinkForecast(NamedTuple):
    """For the frame to come."""

    links: Array  # their mean, (E, receiver, transmitter, K, N, M)
    variances: Array  # of each link's entries, (E, receiver, transmitter)

    def expected_gains(self) -> Array:
        """The mean of |h|^2, with the shape of `links`."""
        return self.links.real**2 + self.links.imag**2 + self.variances[..., None, None, None]


def _is_late(team: Team) -> bool:
    return team.seats[0].csi != "current"


def empty_memory(team: Team, feedback: TeamFeedback) -> Memory:
    if not _is_late(team):
        return {}
    envs, users = feedback.fresh.shape
    return {
        "newest_links": np.zeros_like(feedback.own_links),
        "links_before": np.zeros_like(feedback.own_links),
        "link_products": np.zeros((envs, len(_PAIRS), users, feedback.own_links.shape[2])),
        "link_samples": np.zeros((envs, users)),  # the weight of those in the sums
        "link_reports": np.zeros((envs, users)),
    }


def _take_in(feedback: TeamFeedback, memory: Memory) -> None:
    history = feedback.own_links, memory["newest_links"], memory["links_before"]
    parts = [np.ascontiguousarray(links).reshape(*links.shape[:3], -1).view(float) for links in history]
    memory["link_reports"] = memory["link_reports"] + feedback.fresh
    is_sample = feedback.fresh & (memory["link_reports"] >= len(history))
    products = np.stack([np.einsum("evui,evui->evu", parts[i], parts[j]) for i, j in _PAIRS], axis=1)
    sums = memory["link_products"]
    memory["link_products"] = np.where(is_sample[:, None, :, None], _KEPT * sums + products, sums)
    memory["link_samples"] = np.where(is_sample, _KEPT * memory["link_samples"] + 1, memory["link_samples"])
    memory["links_before"] = np.where(feedback.fresh[..., None, None, None, None], history[1], history[2])
    memory["newest_links"] = feedback.own_links


def _predictor(memory: Memory, entries: int) -> tuple[Array, Array, Array]:
    """a, b and an entry's error variance, each (E, U, other end). Without data, 1, 0 and 0."""
    r00, r01, r02, r11, r12, r22 = memory["link_products"].swapaxes(0, 1)
    samples = np.maximum(memory["link_samples"], 1.0)[..., None] * entries
    ridge = _PRIOR_SAMPLES * np.maximum(r00 - 2 * r01 + r11, 1e-9 * r00) / samples + 1e-150
    first, second, wanted = r11 + ridge, r22 + ridge, r01 + _PRIOR_A * ridge
    determinant = first * second - r12**2
    a = np.where(r11 > 0, (wanted * second - r02 * r12) / determinant, 1.0)
    b = (r02 * first - wanted * r12) / determinant
    errors = r00 - 2 * (a * r01 + b * r02 - a * b * r12) + a * a * r11 + b * b * r22
    return a, b, np.maximum(errors, 0.0) / samples


def forecast_links(team: Team, feedback: TeamFeedback, memory: Memory) -> LinkForecast:
    """Call it once a frame, to take the `feedback` into the `memory`. Current links need no forecast."""
    if not _is_late(team):
        return LinkForecast(feedback.links, np.zeros(feedback.links.shape[:3]))
    _take_in(feedback, memory)
    a, b, step_variances = _predictor(memory, feedback.own_links[0, 0, 0].size)
    # After n steps the forecast is `response` x the newest + b x `earlier` x the one before.
    ahead = np.array([1 + seat.feedback_delay_frames for seat in team.seats])[:, None]
    earlier, response, spread = np.zeros_like(a), np.ones_like(a), np.zeros_like(a)
    for step in range(ahead.max()):
        goes_on = step < ahead
        spread = spread + np.where(goes_on, response**2, 0.0)
        # A fit to few frames may be unstable, and must not grow faster than a straight line.
        following = (a * response + b * earlier).clip(-2 - step, 2 + step)
        earlier, response = np.where(goes_on, response, earlier), np.where(goes_on, following, response)
    newest, before = (own[..., None, None, None] for own in (response, b * earlier))
    links = feedback.as_links(newest * feedback.own_links + before * memory["links_before"])
    return LinkForecast(
        links, feedback.as_links((spread * step_variances)[..., None, None, None])[..., 0, 0, 0]
    )
