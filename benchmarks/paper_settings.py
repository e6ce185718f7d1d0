"""Chooses the paper presets' tolerance factor and eta, on validation seeds.

One pair serves all three experiments. The best is the one whose worst connection, on its worst claim,
uses the least of what that claim allows.
"""

import itertools

from joblib import Parallel, delayed

from mxl_agents.paper.claims import HEADINGS, worst_medians
from mxl_agents.results.result import VALIDATION_SEEDS_FROM
from mxl_agents.support.tables import print_table

SEEDS = range(VALIDATION_SEEDS_FROM, VALIDATION_SEEDS_FROM + 100)
PAIRS = list(itertools.product((1.5, 2.0, 2.5, 3.0), (1.0, 1.25, 1.5, 2.0)))

if __name__ == "__main__":
    found = Parallel(-1)(
        delayed(worst_medians)(SEEDS, tolerance_factor=factor, background_eta=eta) for factor, eta in PAIRS
    )
    rows = [
        [f"{factor:g}", f"{eta:g}", *(f"{w.median:.3g}" for w in worst), f"{max(w.share for w in worst):.2f}"]
        for (factor, eta), worst in zip(PAIRS, found, strict=True)
    ]
    print_table(["factor", "eta", *HEADINGS.values(), "share used"], sorted(rows, key=lambda r: float(r[-1])))
