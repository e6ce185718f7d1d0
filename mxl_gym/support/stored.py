"""What every stored format shares: a version number, and writes that are all or nothing."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from mxl_gym.errors import InputError

VERSION_KEY = "format_version"
_NAME_CHARACTERS = 50  # of a file's name in that of its partial copy, which must not get too long


def check_version(found: object, newest: int, what: str) -> int:
    """Return the version `found` in a file of the format `what`. One above `newest` is refused."""
    readable = {text: version for version in range(1, newest + 1) for text in (f"{version}", f"{version}.0")}
    if str(found).strip() not in readable:
        raise InputError(
            f"{VERSION_KEY} = {found!r}: this release reads {what} formats up to {newest}; "
            "a file from a later release needs that release"
        )
    return readable[str(found).strip()]


@contextmanager
def atomic_file(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """A context with a binary file that takes the name `path` only once it is complete."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name[:_NAME_CHARACTERS]}.{secrets.token_hex(4)}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """Write `text` to `path` as UTF-8, all or nothing."""
    with atomic_file(path) as file:
        file.write(text.encode(errors="backslashreplace"))
