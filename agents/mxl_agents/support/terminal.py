"""Lines and numbers for the terminal, in which names that users chose stay plain text."""

import math
import re
import shlex
from pathlib import PurePath

from mxl_gym.support import for_stdout


def printable(text: object) -> str:
    """Control characters, which could move the cursor or start a line, as their escapes."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in str(text))


def say(text: object = "") -> None:
    """Print one line."""
    print(for_stdout(printable(text)), flush=True)


def command_text(*words: object) -> str:
    """A command line that means the same in a POSIX shell, in cmd.exe and in PowerShell, where it can."""

    def quoted(word: str) -> str:
        if re.fullmatch(r"[\w@+=:./-]+", word):
            return word
        return shlex.quote(word) if re.search(r'["$`!]|\\(\\|$)', word) else f'"{word}"'

    return " ".join(quoted(word.as_posix() if isinstance(word, PurePath) else str(word)) for word in words)


def number_text(value: float, sign: str = "") -> str:
    return "-" if math.isnan(value) else format(value, sign + (".3f" if abs(value) < 1e4 else ".2e"))


def percent_text(share: float, half_width: float = math.nan) -> str:
    """A share, with its interval if it has one."""
    if math.isnan(share) or share < -9.99:
        return "-" if math.isnan(share) else "< -999%"
    return f"{share:.0%}" if math.isnan(half_width) else f"{share:.0%} ± {max(half_width, 0.01):.0%}"
