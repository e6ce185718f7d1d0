"""Numbers as the text of a table's cells."""

import math


def number_text(value: float, sign: str = "") -> str:
    return "-" if math.isnan(value) else format(value, sign + (".3f" if abs(value) < 1e4 else ".2e"))


def percent_text(share: float, half_width: float = math.nan) -> str:
    """A share, with its interval if it has one."""
    if math.isnan(share) or share < -9.99:
        return "-" if math.isnan(share) else "< -999%"
    return f"{share:.0%}" if math.isnan(half_width) else f"{share:.0%} ± {max(half_width, 0.01):.0%}"
