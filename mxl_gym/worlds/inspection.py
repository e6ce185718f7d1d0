"""What a channel file holds, and how it would be played."""

import math
from typing import Any, NamedTuple

from mxl_gym.control.stations import ends_of
from mxl_gym.errors import AmbiguousInput
from mxl_gym.support.validation import setting_names
from mxl_gym.traces.calibration import gram_correlation
from mxl_gym.traces.sources import Source, TraceLike, candidates
from mxl_gym.traces.trace import Reading, Trace
from mxl_gym.worlds.recorded import RecordedChannels, source_of, trace_settings

_SAMPLED_FRAMES = 2000


class VariableSummary(NamedTuple):
    """An array in a file.

    Attributes:
        name: what `key` would be.
        shape: its lengths.
        kind: "complex", "real", or words for what else it holds.
        could_be_channel: whether it would be offered as the channel.
    """

    name: str
    shape: tuple[int, ...]
    kind: str
    could_be_channel: bool


class ConnectionSummary(NamedTuple):
    """One connection of a trace.

    Attributes:
        number: its number in the file, before any selection.
        mean_snr_db: at 1 W on a subcarrier.
        gram_correlation: the correlation between consecutive frames, at the start of the trace. Near 1, the
            last frame predicts the next. NaN for a single frame.
        empty_subcarriers: how many are zero in those frames.
        max_power_w: the power limit.
        nominal_power_w: the uniform power that meets the target on average.
        target_nats: the rate target.
    """

    number: int
    mean_snr_db: float
    gram_correlation: float
    empty_subcarriers: int
    max_power_w: float
    nominal_power_w: float
    target_nats: float


class TraceSummary(NamedTuple):
    """What `inspect_trace` found.

    Attributes:
        format: of the file.
        variables: possible channels first, then by size.
        question: what you must still say with a setting before the file can be played, or None.
        reading: how it would be read, unless there is a question.
        connections: those that would play, unless there is a question.
    """

    format: str
    variables: list[VariableSummary]
    question: str | None
    reading: Reading | None
    connections: list[ConnectionSummary]


def _variables(source: Source) -> list[VariableSummary]:
    possible = candidates(source.variables)
    found = [
        VariableSummary(name, variable.shape, variable.kind, name in possible)
        for name, variable in (source.variables | possible).items()
    ]
    return sorted(found, key=lambda variable: (not variable.could_be_channel, -math.prod(variable.shape)))


def _connections(world: RecordedChannels) -> list[ConnectionSummary]:
    links = world.trace.read(slice(min(_SAMPLED_FRAMES, max(world.trace.block_frames, 2))))
    own = links[:, *ends_of(world.stations, len(world.connections))]
    return [
        ConnectionSummary(
            number=world.connection_number(u),
            mean_snr_db=float(world.mean_snr_db[u]),
            gram_correlation=gram_correlation(own[:, u]) if len(links) > 1 else math.nan,
            empty_subcarriers=int((~own[:, u].any(axis=(0, 2, 3))).sum()),
            max_power_w=connection.max_power_w,
            nominal_power_w=float(world.nominal_power_w[u]),
            target_nats=connection.target_nats,
        )
        for u, connection in enumerate(world.connections)
    ]


def inspect_trace(trace: TraceLike, **settings: Any) -> TraceSummary:
    """Look into recorded channels, as `mxl-gym inspect` does.

    Args:
        trace: a file's path or an array, as for `TraceEnv`.
        **settings: fields of `TraceSettings`.

    Returns:
        The variables, and either how the trace would be played or what is still unclear.
    """
    given = setting_names(settings)
    source = source_of(trace, given)
    try:
        checked = trace_settings(source, given, {})
        world = RecordedChannels(Trace(source, checked), checked)
    except AmbiguousInput as question:
        return TraceSummary(source.format, _variables(source), str(question), None, [])
    return TraceSummary(source.format, _variables(source), None, world.reading, _connections(world))
