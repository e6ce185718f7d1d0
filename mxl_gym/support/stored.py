"""What every stored format shares: a version number, whole writes, and errors that name the file."""

import json
import os
import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any, ClassVar, Self

from pydantic import BaseModel, ConfigDict, ValidationError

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


@contextmanager
def reading(name: str) -> Iterator[None]:
    """A context that puts `name` before every `InputError`, and makes one of a file that cannot be opened."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{name}: {error}") from error.__cause__
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"{name}: cannot read the file: {error.strerror or error}") from error
    except MemoryError as error:
        raise InputError(f"{name}: there is not enough memory to read it") from error


@contextmanager
def parsing(*damage: type[Exception]) -> Iterator[None]:
    """A context for a parser's calls, within `reading`. `damage` is what it raises at broken content."""
    try:
        yield
    except (InputError, FileNotFoundError, PermissionError, IsADirectoryError, MemoryError):
        raise
    except damage as error:
        cause = " ".join(str(error).split()) or type(error).__name__
        raise InputError(f"damaged or truncated ({cause:.160})") from error


def json_object(text: object) -> dict[str, Any]:
    """The JSON object that `text`, a string or bytes, holds. Call it within `reading`."""
    with parsing(ValueError, RecursionError):
        document = json.loads(text) if isinstance(text, str | bytes) else None
    if not isinstance(document, dict):
        raise InputError("damaged: a JSON object was expected")
    return document


class Stored(BaseModel):
    """The base of our JSON documents. A subclass gives `format_version` its newest value as the default."""

    model_config = ConfigDict(defer_build=True)
    FORMAT: ClassVar[str]  # its name in messages
    format_version: int

    @classmethod
    def newest(cls) -> int:
        """The version that is written."""
        return cls.model_fields[VERSION_KEY].default

    @classmethod
    def of(cls, document: Mapping[str, Any]) -> Self:
        """The checked `document`. Call it within `reading`."""
        version = check_version(document.get(VERSION_KEY), cls.newest(), cls.FORMAT)
        try:
            return cls.model_validate({**document, VERSION_KEY: version})
        except ValidationError as error:
            problem = error.errors()[0]
            raise InputError(f"damaged: {'.'.join(map(str, problem['loc']))!r}: {problem['msg']}") from None

    @classmethod
    def read(cls, path: Path) -> Self:
        """That in the file at `path`."""
        with reading(str(path)):
            return cls.of(json_object(path.read_bytes()))

    def write(self, path: Path) -> None:
        """The members that were given, to `path` as strict JSON: what is not a finite number is null."""
        given = {VERSION_KEY: self.format_version} | self.model_dump(exclude_unset=True)
        plain = json.loads(json.dumps(given, default=repr), parse_constant=lambda _: None)
        write_text(path, json.dumps(plain, indent=1) + "\n")
