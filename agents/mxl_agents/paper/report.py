"""`mxl-gym reproduce`: the figures, and the claims in the terminal and as a page."""

import itertools
import textwrap
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mxl_agents.paper import common_receiver as remark
from mxl_agents.paper.claims import CLAIMS, HEADINGS, VARIANTS, Verdict, Worst, judge, measure, worst_medians
from mxl_agents.paper.experiments import DROPS_A_BATCH, EXPERIMENTS, in_batches, run_experiment
from mxl_agents.paper.panels import draw_experiment
from mxl_agents.support.parallel import results_of
from mxl_agents.support.progress import Progress
from mxl_agents.support.tables import markdown_table
from mxl_agents.support.terminal import say
from mxl_gym import InputError, load_scenario
from mxl_gym.support import Array, Stored, write_text

_PAGE = "README.md"
FILES = (*(f"{name}.png" for name in EXPERIMENTS), remark.FIGURE, _PAGE, "claims.json")
_MOST_PROCESSES = 4
_TITLE = "# The paper, reproduced\n"
_METHOD = """\
The paper's drop, step size and tolerance are unpublished. The presets `paper-static`, `paper-noisy` and
`paper-mobile` take them from each drop's own equilibrium, found by iterated water-filling on its real
channels. A drop is admitted when every equilibrium power lies {least:g} to {most:g} dB under its maximum,
lambda is {factor:g} times the equilibrium's water level, and all four connections run MXL with eta = {eta:g}
from its cold start for 200 frames. `benchmarks/paper_settings.py` chose both on validation seeds.
Connections are numbered from 0, so the paper's connection 1 is our 0.

The optimal power is the oracle's in the last frame. In the bounds, V is the largest gradient norm that the
connection met, plus the noise's rms norm. The ratios to the bounds are upper estimates, taken against the
paper's smaller bound. "Soon" and "a few tens" are read as 50 frames. The paper's bound is too small by up to
a factor of 2 in the worst case, which these tame channels do not reach; the figures draw both.
"""
_FACTORS_KEY = """\
The median of the connection that does worst, on the same drops. Bold figures miss the claim. A low factor
makes a missed target so cheap that the low-SINR connection gives up rate in its fades; a high one makes
each miss throw the power up. The last row takes lambda and admission from the nominal powers, whose water
level is several times too high for that connection.
"""


_REMARK = """\
The remark after Theorem 1 says that MXL leads to a social optimum where all users send to one receiver. Here
{users} users stand still in one cell, and each plays the same MXL for {frames:,} frames, with lambda =
{tolerance:g} W/nat. The optimum comes from iterated water-filling.

{findings}

It needs a static channel, one receiver, the linear utility, the same lambda for all, and gradients that treat
the others as noise. Each user's gradient is then that of total power minus lambda times the sum capacity,
which is convex. The receiver gets that capacity only by successive decoding. Without it, the rates are those
of the second finding, and a weak user's power may cost a strong one more than it earns. That gap is measured
to a local optimum by iterated pricing, so the true one is at least as large.

![MXL at a common receiver]({figure})
"""


class _StoredClaims(Stored):
    format_version: int = 1
    seeds: tuple[int, int]  # the first and the last
    claims: list[dict[str, Any]]


def _number(value: float) -> str:
    return "never" if np.isinf(value) else f"{value:.3g}"


def _cells(verdict: Verdict) -> list[str]:
    texts = [list(map(_number, column)) for column in verdict.quantiles.T]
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


def _method() -> str:
    preset = load_scenario("paper-static")
    least, most = preset.headroom_db
    return _METHOD.format(least=least, most=most, factor=preset.tolerance_factor, eta=preset.background_eta)


def _factor_table(rows: dict[str, list[Worst]]) -> str:
    def cell(worst: Worst) -> str:
        text = _number(worst.median)
        return text if worst.claim.holds(np.array(worst.median)) else f"**{text}**"

    header = ["tolerance factor", *HEADINGS.values()]
    return markdown_table(header, [[label, *map(cell, row)] for label, row in rows.items()])


def _remark_findings(social_gaps: Array, single_user_gaps: Array) -> list[str]:
    findings = []
    for loss, gaps in (
        ("total power minus lambda x sum capacity", social_gaps[:, -1]),
        ("the sum of the single-user losses", single_user_gaps),
    ):
        missed = np.count_nonzero(gaps > remark.MOST_GAP)
        verdict = f"does not hold in {missed} of {len(gaps)} drops" if missed else "holds in every drop"
        findings.append(
            f"Common receiver: within {remark.MOST_GAP:.1%} of the optimum of {loss}: {verdict} "
            f"(median {np.median(gaps):.3%}, worst {gaps.max():.3%})"
        )
    return findings


def _report(
    verdicts: list[Verdict],
    by_factor: dict[str, list[Worst]],
    findings: list[str],
    seeds: range,
    folder: Path,
) -> None:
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
    for finding in findings:
        say(finding)
    print("", *notes, "", sep="\n")
    header = ["claim", *(f"connection {index}" for index in range(len(verdicts[0].shares))), "verdict"]
    table = markdown_table(header, [[v.claim.text, *_cells(v), _conclusion(v, reasons)] for v in verdicts])
    command = f"Written by `mxl-gym reproduce --seed {seeds[0]} --drops {len(seeds)}`.\n"
    figures = "\n".join(f"![The paper's {name} experiment]({name}.png)\n" for name in EXPERIMENTS)
    sections = [
        _TITLE,
        command,
        _method(),
        "## Claims\n",
        f"{key}\n",
        table,
        "\n".join(notes) + "\n",
        "## How the verdicts depend on the factor\n",
        _FACTORS_KEY,
        _factor_table(by_factor),
        "## Figures\n",
        figures,
        "## A common receiver\n",
        _REMARK.format(
            users=remark.USERS,
            frames=remark.FRAMES,
            tolerance=remark.TOLERANCE,
            findings="\n".join(textwrap.fill(f"- {own}.", 110, subsequent_indent="  ") for own in findings),
            figure=remark.FIGURE,
        ),
    ]
    write_text(folder / _PAGE, "\n".join(sections))
    claims = [
        {"claim": v.claim.text, "failing": v.failing, "share_of_drops": v.shares.tolist()}
        | dict(zip(("p10", "median", "p90"), v.quantiles.tolist(), strict=True))
        for v in verdicts
    ]
    _StoredClaims(seeds=(seeds[0], seeds[-1]), claims=claims).write(folder / "claims.json")


def reproduce(seeds: range, folder: Path, progress: Progress) -> None:
    """Draw the first seed's drop, and check the claims on all."""
    page = folder / _PAGE
    if page.exists() and not page.read_text("utf-8", errors="replace").startswith(_TITLE):
        raise InputError(f"{page} is not an earlier reproduction, and would be lost; choose another --out")
    jobs = list(itertools.product(EXPERIMENTS, in_batches(seeds)))
    with progress.bar("drawing", len(EXPERIMENTS) + len(jobs) + len(VARIANTS) + 1) as bar:
        for name in EXPERIMENTS:
            draw_experiment(name, run_experiment(name, seeds[:1]), seeds[0], folder / f"{name}.png")
            bar.advance()
        bar.describe(f"checking {len(seeds)} drops")
        most_jobs = _MOST_PROCESSES if len(seeds) > DROPS_A_BATCH else 1
        parts = results_of([partial(measure, *job) for job in jobs], bar.advance, most_jobs)
        bar.describe("trying other factors")
        variants = [partial(worst_medians, seeds, **changes) for changes in VARIANTS.values()]
        by_factor = dict(zip(VARIANTS, results_of(variants, bar.advance, most_jobs), strict=True))
        bar.describe("a common receiver")
        gaps = remark.run_common_receiver(seeds)[:2]
        remark.draw_common_receiver(*gaps, folder / remark.FIGURE)
        bar.advance()
    measured = {
        claim: np.concatenate([part[claim.measure] for part in parts if claim.measure in part])
        for claim in CLAIMS
    }
    _report(
        [judge(claim, values) for claim, values in measured.items()],
        by_factor,
        _remark_findings(*gaps),
        seeds,
        folder,
    )
