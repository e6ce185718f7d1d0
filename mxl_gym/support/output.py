"""Text for a standard output that is not UTF-8, as on Windows when it goes to a file or a pipe."""

import sys

_IN_ASCII = {"±": "+/-", "─": "-", "…": "...", **dict(zip("▁▂▃▄▅▆▇█", "_.:-=+*#", strict=True))}


def for_stdout(text: str) -> str:
    """The `text`, with a substitute for each character that `print` could not write."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    lacking = {sign: plain for sign, plain in _IN_ASCII.items() if not sign.encode(encoding, "ignore")}
    return text.translate(str.maketrans(lacking)).encode(encoding, "backslashreplace").decode(encoding)
