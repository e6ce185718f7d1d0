"""Show what a channel file holds and how it would be read."""

import argparse

from mxl_agents.cli.options import add_settings, given_settings, with_flags
from mxl_agents.support.progress import Progress
from mxl_agents.support.tables import print_table
from mxl_agents.support.terminal import number_text, say
from mxl_gym import ConnectionSummary, VariableSummary, inspect_trace

_MOST_VARIABLES = 25


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("trace", metavar="FILE", help=".npy, .npz, .mat or HDF5")
    add_settings(parser, scenario=False, of_tasks=False)


def _print_variables(variables: list[VariableSummary]) -> None:
    rows = [
        [v.name, " x ".join(map(str, v.shape)) or "scalar", v.kind, "yes" if v.could_be_channel else ""]
        for v in variables[:_MOST_VARIABLES]
    ]
    if len(variables) > _MOST_VARIABLES:
        rows.append([f"and {len(variables) - _MOST_VARIABLES} more", "", "", ""])
    print_table(["variable", "shape", "type", "could be the channel"], rows, left_columns=4)


def _cells(connection: ConnectionSummary) -> dict[str, str]:
    return {
        "connection": str(connection.number),
        "mean SNR\nat 1 W": f"{connection.mean_snr_db:.1f} dB",
        "Gram\ncorrelation": number_text(connection.gram_correlation),
        "empty\nsubcarriers": str(connection.empty_subcarriers),
        "max\npower (W)": f"{connection.max_power_w:.4g}",
        "nominal\npower (W)": f"{connection.nominal_power_w:.4g}",
        "target\n(nats)": f"{connection.target_nats:.4g}",
    }


def run(options: argparse.Namespace) -> None:
    with Progress(None).bar("reading the trace", None):
        summary = inspect_trace(options.trace, **given_settings(options))
    say(f"{options.trace}: {summary.format}")
    say()
    _print_variables(summary.variables)
    if summary.reading is None:
        return say(with_flags(str(summary.question)))
    for line in summary.reading.text().splitlines():
        say(line)
    say()
    rows = list(map(_cells, summary.connections))
    print_table(list(rows[0]), [list(row.values()) for row in rows])
    say("Gram correlation is from frame to frame: near 1, the last frame predicts the next.")
