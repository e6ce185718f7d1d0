"""Each of the paper's claims, measured on many drops, and how it depends on the settings left open."""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mxl_agents.paper.experiments import EXPERIMENTS, Experiment, Regret, in_batches, run_experiment
from mxl_gym.support import Array

Measures = dict[str, Array]  # each is (drop, connection)
_NEAR_DB = 2.0
VARIANTS: dict[str, dict[str, Any]] = {
    **{f"{factor:g}": {"tolerance_factor": factor} for factor in (1.1, 1.5, 2.0, 2.5, 3.0, 5.0)},
    '2, `calibration="nominal"`': {
        "calibration": "nominal",
        "headroom_db": (3.0, 10.0),
        "tolerance_factor": 2.0,
    },
}
HEADINGS = {
    "static/first_near": "static: frames to 2 dB",
    "static/rate_error": "static: rate error in %",
    "noisy/stays_near": "noisy: settled from frame",
    "mobile/mean_ratio": "mobile: rate over target",
}


def first_frame(mask: Array) -> Array:
    """The first frame, counted from 1, in which the mask (..., frame) is true; infinite if there is none."""
    return np.where(mask.any(axis=-1), mask.argmax(axis=-1) + 1, np.inf)


def convergence(experiment: Experiment) -> Measures:
    """The measures of power and rate. The optimal power is the oracle's in the last frame."""
    optimum_w, factor = experiment.oracle_power_w[..., -1:], 10 ** (_NEAR_DB / 10)
    near = (experiment.power_w <= factor * optimum_w) & (factor * experiment.power_w >= optimum_w)
    second_half = experiment.rate_ratio[..., near.shape[-1] // 2 :]
    return {
        "first_near": first_frame(near),
        "stays_near": first_frame(np.logical_and.accumulate(near[..., ::-1], axis=-1)[..., ::-1]),
        "rate_error": 100 * np.abs(second_half - 1).mean(axis=-1),
        "mean_ratio": experiment.rate_ratio.mean(axis=-1),
    }


class Claim(NamedTuple):
    measure: str
    text: str
    least: float  # the claim holds for a connection whose median lies in this range
    most: float
    why_not: str

    def holds(self, values: Array) -> Array:
        """Whether each value is in the range."""
        return (self.least <= values) & (values <= self.most)


_BLIND = (
    "While the target is met the gradient is I, so MXL learns nothing of the channel until its first miss. "
    "At a low SINR, uniform power needs well over the optimum, so that miss comes before the optimum is near."
)
_KICKS = (
    "A missed target brings a gradient of norm near lambda times the channel gain. For a connection with a "
    "low SINR that is several times the pull of 1 that lowers its power, so each miss throws the power up "
    "and it sinks back slowly."
)
_COLD_START = (
    "The cold start spends 2 to 10 times the needed power in the first frames. Only a channel that moves "
    "slowly enough to be tracked lets MXL win that back from a fixed covariance; otherwise regret falls "
    "towards zero from above, which is all that the theorems promise."
)
_BOUND = "The paper's eta terms are too small by a factor of 2."
CLAIMS = (
    Claim("static/first_near", "Static: within 2 dB of the optimal power in 5 to 15 frames", 0, 15, _BLIND),
    Claim(
        "static/rate_error", "Static: rates within 2 to 5% of target (error in %, second half)", 0, 5, _KICKS
    ),
    Claim(
        "noisy/stays_near", "Noisy: converges in a few tens of frames (stays within 2 dB from)", 0, 50, _KICKS
    ),
    Claim(
        "mobile/mean_ratio",
        "Mobile: the time-averaged rate over target tends to 1 (within 5%)",
        0.95,
        1.05,
        _KICKS,
    ),
    Claim(
        "mobile/softer_power",
        "Mobile: softer tolerance spends less (power ratio at half lambda)",
        0,
        1,
        _KICKS,
    ),
    *(
        Claim(
            f"{name}/bound_share",
            f"{name.title()}: regret under Theorem {theorem}'s bound (largest ratio)",
            -np.inf,
            1,
            _BOUND,
        )
        for name, theorem in zip(EXPERIMENTS, (1, 2, 1), strict=True)
    ),
    *(
        Claim(
            f"{name}/{measure}",
            f"{name.title()}: regret soon negative (from frame; against {against})",
            0,
            50,
            _COLD_START,
        )
        for name in EXPERIMENTS
        for measure, against in (
            ("negative", "the best fixed covariance so far"),
            ("negative_whole", "the best one of the whole run"),
        )
    ),
)


def _regret_measures(experiment: Experiment) -> Measures:
    shape = experiment.loss.shape[:2]
    found = {name: np.empty(shape) for name in ("bound_share", "negative", "negative_whole")}
    for place in np.ndindex(shape):
        regret = Regret(experiment, *place)
        found["bound_share"][place] = regret.largest_share_of_bound(corrected=False)
        found["negative"][place] = regret.first_negative()
        found["negative_whole"][place] = first_frame(regret.against_whole_run < 0)
    return found


def measure(name: str, seeds: Sequence[int]) -> Measures:
    """Every measure of the experiment `name`, under the keys that `CLAIMS` use."""
    experiment = run_experiment(name, seeds)
    found = _regret_measures(experiment) | convergence(experiment)
    if name == "mobile":
        softer = run_experiment(
            name, seeds, tolerance_factor=np.divide(experiment.settings.tolerance_factor, 2)
        )
        found["softer_power"] = softer.power_w.mean(axis=-1) / experiment.power_w.mean(axis=-1)
    return {f"{name}/{key}": values for key, values in found.items()}


class Verdict(NamedTuple):
    claim: Claim
    quantiles: Array  # (10%, median, 90%) x connection
    shares: Array  # of the drops in which the claim holds, for each connection
    failing: list[int]


def judge(claim: Claim, values: Array) -> Verdict:
    """From the claim's measure in each (drop, connection)."""
    quantiles = np.quantile(values, (0.1, 0.5, 0.9), axis=0, method="inverted_cdf")
    failing = np.flatnonzero(~claim.holds(quantiles[1])).tolist()
    return Verdict(claim, quantiles, claim.holds(values).mean(axis=0), failing)


class Worst(NamedTuple):
    """The median of the connection that does worst on a claim."""

    claim: Claim
    median: float
    share: float  # of what the claim allows; over 1, it fails


def worst_medians(seeds: Sequence[int], **changes: Any) -> list[Worst]:
    """One for each claim in `HEADINGS`, on the drops of these seeds and with the presets so changed."""
    measured: dict[str, list[Array]] = defaultdict(list)
    for name, part in itertools.product(EXPERIMENTS, in_batches(seeds)):
        for key, values in convergence(run_experiment(name, part, **changes)).items():
            measured[f"{name}/{key}"].append(values)
    found = []
    for claim in (claim for claim in CLAIMS if claim.measure in HEADINGS):
        medians = judge(claim, np.concatenate(measured[claim.measure])).quantiles[1]
        ideal = (claim.least + claim.most) / 2 if claim.least else 0.0
        shares = np.abs(medians - ideal) / (claim.most - ideal)
        found.append(Worst(claim, float(medians[shares.argmax()]), float(shares.max())))
    return found
