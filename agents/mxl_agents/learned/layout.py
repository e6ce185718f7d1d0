"""The inputs of the network of `learned`, by name. Their order is part of the policy format.

Both arrays are a quantity's deviations from its forecast, then the named groups, then the same deviations
over their usual size. A *need* is the least power that meets the target, as log(P / nominal power).
"""

from typing import NamedTuple

MATRIX_LAGS, NEED_LAGS = 8, 16
MEAN_WEIGHTS = (0.3, 0.08, 0.01)  # of the newest report in each running mean
# A history is its lags, the newest first, and then its running means.
MODE_DEVIATIONS = MATRIX_LAGS + len(MEAN_WEIGHTS)
LINK_DEVIATIONS = NEED_LAGS + len(MEAN_WEIGHTS)
FILTER_TAPS = MODE_DEVIATIONS - 1  # the forecast weighs each other entry's distance from the newest


class ModeFeatures(NamedTuple):
    """Of each eigenmode of the forecast."""

    share: float  # its power under water-filling, over the modes' mean
    cap: float  # of its subcarrier, over the nominal power
    strength: float  # the nats that its nominal power would carry, over 3
    weakness: float  # exp(-those nats)
    tightness: float  # of the cap: from 0, far away, to 1
    # Its subcarrier's newest motion, over the usual.
    step_surprise: float
    bend_surprise: float
    offset_surprise: float


class Anchors(NamedTuple):
    """What the network corrects, as log(P / nominal power)."""

    need: float  # on the forecast
    ceiling: float  # the most that is worth spending
    headroom: float  # the maximum power
    spread: float  # the rms error of the forecast need


class Variances(NamedTuple):
    """Running mean squares of how things move: first and second differences, and distances from the mean."""

    need_step: float
    need_bend: float
    need_offset: float
    matrix_step: float
    matrix_bend: float
    matrix_offset: float
    target_shift: float
    miss: float  # of the forecast need


class Smoothness(NamedTuple):
    """Logarithms of ratios of `Variances`, which tell slow fading from fast."""

    need_bend_over_step: float
    matrix_bend_over_step: float
    miss_over_step: float


class Situation(NamedTuple):
    """The problem, and how much has been heard of it."""

    room: float  # between the need and the ceiling
    price: float  # of rate
    load: float  # the target for each mode
    inexperience: float  # falls with the number of reports
    unheard: float  # 1 before the first report
    report_age: float
    delay: float
    smallness: float  # falls with the number of modes


class Evidence(NamedTuple):
    """How good the estimate of the channel is. Only policies that infer it have these last columns."""

    sighting_age: float  # since a report last said more than the rate
    unseen: float  # 1 until one has
    seen_share: float  # of the reports
    rescale: float  # the logarithm of the factor that made the newest estimate match its rate
    gradient_noise: float
    estimation_error: float


class Market(NamedTuple):
    """What the prices do. Only `learned-team` has these last columns. Its powers are tr(metric Q)."""

    dearness: float  # the logarithm of the plan's cost over its power
    detour: float  # the need, minus that of a connection that pays no price
    need_change: float  # since the last frame
    last_excess: float  # the last frame's cost, minus the need
    last_surplus: float  # of the rate over its target


class Guidance(NamedTuple):
    """What the classical rule knows. A policy that corrects one has these columns before those two groups."""

    error_size: float  # the logarithm of the rms rate error, over the target
    margin: float  # in rms errors, like the next three
    newest_error: float
    error_before: float
    surplus: float  # of the reported rate over its target
    matrix_error: float  # the logarithm of the forecast's, as a mean over the subcarriers
    worst_matrix_error: float
    mean_tap: float  # the weight of the long-run mean in the forecast


TURN_LAGS = 3
# The lags and a mean of the channel and of the metric, and the last covariance.
TURNS = 2 * (TURN_LAGS + 1) + 1
TURNING_FEATURES = 2 * TURNS + 2  # the last columns of a mode that can be turned
MODE_FEATURES = 2 * MODE_DEVIATIONS + len(ModeFeatures._fields)
LINK_FEATURES = (
    2 * LINK_DEVIATIONS
    + FILTER_TAPS
    + sum(len(group._fields) for group in (Anchors, Variances, Smoothness, Situation))
)
# A policy's kind of features shows in the width of its first layer.
LINK_WIDTHS = {
    "exact": LINK_FEATURES,
    "inferring": LINK_FEATURES + len(Evidence._fields),
    "priced": LINK_FEATURES + len(Market._fields),
}
# The same three, on a classical rule's forecast and margin.
GUIDED = {"exact": "forecast", "inferring": "forecast-inferring", "priced": "forecast-priced"}
GUIDED_WIDTHS = {GUIDED[features]: width + len(Guidance._fields) for features, width in LINK_WIDTHS.items()}
LINK_WIDTHS |= GUIDED_WIDTHS
MODE_COLUMN = {name: MODE_DEVIATIONS + place for place, name in enumerate(ModeFeatures._fields)}
LINK_COLUMN = {name: LINK_DEVIATIONS + place for place, name in enumerate(Anchors._fields)}
