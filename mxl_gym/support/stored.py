"""What every stored format shares: a version number, and writes that are all or nothing."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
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


def user_path(path: str | os.PathLike[str]) -> Path:
    """The `path`, with ~ for the home folder."""
    return Path(os.path.expanduser(os.fsdecode(path)))


@dataclass
class _Save:
    partials: dict[Path, Path] = field(default_factory=dict)  # complete, each with the file that it replaces
    new_folders: list[Path] = field(default_factory=list)  # the innermost first


_save: ContextVar[_Save | None] = ContextVar("save", default=None)


@contextmanager
def one_save() -> Iterator[_Save]:
    """A context in which each `atomic_file` takes its name only at the end. If it fails, none does."""
    if outer := _save.get():
        yield outer
        return
    token = _save.set(save := _Save())
    try:
        yield save
        for partial, path in save.partials.items():
            partial.replace(path)
    finally:
        _save.reset(token)
        for partial in save.partials:
            partial.unlink(missing_ok=True)
        for folder in save.new_folders:
            with suppress(OSError):  # it holds what was saved
                folder.rmdir()


@contextmanager
def atomic_file(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """A context with a binary file that takes the name `path` only once it is complete. It follows links."""
    path = Path(os.path.realpath(user_path(path)))
    if path.exists() and not path.is_file():
        raise FileExistsError(f"{path} exists, and is not a file")
    partial = path.with_name(f".{path.name[:_NAME_CHARACTERS]}.{secrets.token_hex(4)}.partial")
    with one_save() as save:
        save.new_folders[:0] = [folder for folder in path.parents if not folder.exists()]
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
        except BaseException:
            partial.unlink(missing_ok=True)
            raise
        save.partials[partial] = path


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """Write `text` to `path` as UTF-8, all or nothing."""
    with atomic_file(path) as file:
        file.write(text.encode(errors="backslashreplace"))
