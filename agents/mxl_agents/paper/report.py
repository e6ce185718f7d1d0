"""`mxl-gym reproduce`: the figures, and the claims in the terminal and as a page."""

import textwrap
from pathlib import Path

import numpy as np
from joblib import Parallel, cpu_count, delayed

from mxl_agents.paper.claims import CLAIMS, Verdict, judge, measure
from mxl_agents.paper.experiments import EXPERIMENTS, run_experiment
from mxl_agents.paper.panels import draw_experiment
from mxl_agents.progress import Progress
from mxl_agents.reports.comparison_report import FORMAT_VERSION, write_json
from mxl_agents.reports.text import markdown_table, say
from mxl_gym.stored import VERSION_KEY, write_text

_DROPS_A_JOB = 25
_MOST_PROCESSES = 4
_METHOD = """\
The paper's drop, step size and tolerance are unpublished. Here a drop is admitted when every nominal power
lies 3 to 10 dB under its maximum, lambda is twice the nominal water level, and all four connections run MXL
with eta = 1.5 from its cold start for 200 frames: the presets `paper-static`, `paper-noisy` and
`paper-mobile`. Connections are numbered from 0, so the paper's connection 1 is our 0.

The optimal power is the oracle's in the last frame. In the bounds, V is the largest gradient norm that the
connection met, plus the noise's rms norm. The ratios to the bounds are upper estimates, taken against the
paper's smaller bound. "Soon" and "a few tens" are read as 50 frames. The paper's bound is too small by up to
a factor of 2 in the worst case, which these tame channels do not reach; the figures draw both.
"""


def _cells(verdict: Verdict) -> list[str]:
    texts = [
        ["never" if np.isinf(value) else f"{value:.3g}" for value in column] for column in verdict.quantiles.T
    ]
    return [
        f"{median} ({low} to {high}) {share:.0%}"
        for (low, median, high), share in zip(texts, verdict.shares, strict=True)
    ]


def _conclusion(verdict: Verdict, reasons: list[str]) -> str:
    if not verdict.failing:
        return "holds"
    who = (
        ""
        if len(verdict.failing) == len(verdict.shares)
        else f" for connection {', '.join(map(str, verdict.failing))}"
    )
    return f"does not hold{who} (note {reasons.index(verdict.claim.why_not) + 1})"


def _report(verdicts: list[Verdict], seeds: range, folder: Path) -> None:
    reasons = list(dict.fromkeys(verdict.claim.why_not for verdict in verdicts if verdict.failing))
    notes = [
        textwrap.fill(f"{number}. {why}", 110, subsequent_indent="   ")
        for number, why in enumerate(reasons, 1)
    ]
    key = (
        f"For each connection: the median over {len(seeds)} drops, the 10th to 90th percentile, and the\n"
        "share of drops in which the claim holds. The median decides."
    )
    print(f"\n{key}\n")
    for verdict in verdicts:
        say(f"{verdict.claim.text}: {_conclusion(verdict, reasons)}")
        say("    " + " | ".join(_cells(verdict)))
    print("", *notes, "", sep="\n")
    header = ["claim", *(f"connection {index}" for index in range(len(verdicts[0].shares))), "verdict"]
    table = markdown_table(header, [[v.claim.text, *_cells(v), _conclusion(v, reasons)] for v in verdicts])
    command = f"Written by `mxl-gym reproduce --seed {seeds[0]} --drops {len(seeds)}`.\n"
    figures = "\n".join(f"![The paper's {name} experiment]({name}.png)\n" for name in EXPERIMENTS)
    sections = [
        "# The paper, reproduced\n",
        command,
        _METHOD,
        "## Claims\n",
        f"{key}\n",
        table,
        "\n".join(notes) + "\n",
        "## Figures\n",
        figures,
    ]
    write_text(folder / "README.md", "\n".join(sections))
    claims = [
        {"claim": v.claim.text, "failing": v.failing, "share_of_drops": v.shares.tolist()}
        | dict(zip(("p10", "median", "p90"), v.quantiles.tolist(), strict=True))
        for v in verdicts
    ]
    write_json(
        folder / "claims.json",
        {VERSION_KEY: FORMAT_VERSION, "seeds": [seeds[0], seeds[-1]], "claims": claims},
    )


def reproduce(seeds: range, folder: Path, progress: Progress) -> None:
    """Draw the first seed's drop, and check the claims on all."""
    jobs = [
        (name, seeds[first : first + _DROPS_A_JOB])
        for name in EXPERIMENTS
        for first in range(0, len(seeds), _DROPS_A_JOB)
    ]
    parts = []
    with progress.bar("drawing", len(EXPERIMENTS) + len(jobs)) as bar:
        for name in EXPERIMENTS:
            draw_experiment(name, run_experiment(name, seeds[:1]), seeds[0], folder / f"{name}.png")
            bar.advance()
        bar.describe(f"checking {len(seeds)} drops")
        processes = min(cpu_count(), _MOST_PROCESSES) if len(seeds) > _DROPS_A_JOB else 1
        for part in Parallel(processes, return_as="generator")(delayed(measure)(*job) for job in jobs):
            parts.append(part)
            bar.advance()
    measured = {
        claim: np.concatenate([part[claim.measure] for part in parts if claim.measure in part])
        for claim in CLAIMS
    }
    _report([judge(claim, values) for claim, values in measured.items()], seeds, folder)
