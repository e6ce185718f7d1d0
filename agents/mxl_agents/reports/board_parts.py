"""What the three leaderboards share."""

from collections.abc import Iterable, Mapping
from pathlib import Path

from mxl_agents.baselines.parameters import EVERY_BASELINE
from mxl_agents.evaluation.comparison import Comparison
from mxl_agents.learned.policy_files import load_policy
from mxl_agents.reports.comparison_report import cells_of, summaries
from mxl_agents.reports.text import markdown_table, markdown_text
from mxl_agents.result import difference

LEAD_KEY = "Losses are bold, and a tie is a difference whose interval holds zero."


def agents_table(found: Comparison, columns: Mapping[str, str]) -> str:
    """A row for each agent, with these `columns` of `cells_of` under their headings."""
    rows = []
    for row in summaries(found):
        cells = cells_of(row, row["agent"] == found.reference)
        rows.append([markdown_text(row["agent"]), *(cells[key] for key in columns)])
    return markdown_table(["agent", *columns.values()], rows)


def commands_block(policies: Iterable[Path]) -> str:
    """The commands that trained these `policies`."""
    commands = [load_policy(path).description["command"] for path in policies]
    return "\n".join(
        ["```sh", *(command.replace("`", "").replace("\n", " ") for command in commands), "```\n"]
    )


def best_classical(found: Comparison, rivals: Iterable[str] = EVERY_BASELINE) -> str:
    """Which of the `rivals` that played has the least mean score."""
    return min(
        (name for name in rivals if name in found.results), key=lambda name: found.results[name].score.mean()
    )


def lead_text(found: Comparison, label: str, rival: str) -> str:
    """The agent's score minus its `rival`'s, and that as a share of the rival's."""
    if label not in found.results:
        return "-"
    paired = difference(found.results[label], found.results[rival])
    is_tie = abs(paired.mean) <= paired.half_width
    share = paired.mean / abs(found.results[rival].score.mean())
    text = f"{paired.text('+')} ({'tie' if is_tie else format(share, '+.1%')})"
    return f"**{text}**" if paired.mean > 0 and not is_tie else text
