"""What a MATLAB file up to version 7 declares, without loading it.

SciPy's `whosmat` fails on any file that holds an object, such as a string. The layout of versions 5 to 7
is that of MathWorks' "MAT-File Format".
"""

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, NamedTuple

from mxl_gym.errors import InputError
from mxl_gym.support.stored import parsing

FILE_HEADER_BYTES = 128
_TAG_BYTES = 8
_START_BYTES = 4096  # of a variable: enough for its flags, shape and name
_MATRIX, _COMPRESSED = 14, 15  # the types of element that hold a variable
_OPAQUE_CLASS, _LOGICAL_FLAG = 17, 0x200
_UNUSABLE_CLASSES = {3: "a MATLAB object", 5: "a sparse matrix", 16: "a MATLAB function"}
_V4_HEADER_BYTES = 20


class Declared(NamedTuple):
    name: str
    shape: tuple[int, ...]
    unusable: str | None  # what it holds, if that can be no channel


def is_version_4(head: bytes) -> bool:
    """Version 4 has no signature, so this asks whether the file starts as a variable would."""
    if len(head) <= _V4_HEADER_BYTES:
        return False
    for order, machine in (("<", 0), (">", 1)):
        code, rows, columns, imaginary, name_bytes = struct.unpack_from(f"{order}5i", head)
        precision, kind = divmod(code - 1000 * machine, 10)
        if 0 <= precision <= 5 and kind <= 2 and min(rows, columns) >= 0 and imaginary in (0, 1):
            return 1 < name_bytes <= 256
    return False


def _fields(content: bytes, order: str) -> Iterator[bytes]:
    """The data of consecutive elements."""
    place = 0
    while True:
        kind, size = struct.unpack_from(f"{order}II", content, place)
        if small_size := kind >> 16:  # up to four bytes lie within the tag
            yield content[place + 4 : place + 4 + small_size]
            place += _TAG_BYTES
        else:
            yield content[place + _TAG_BYTES : place + _TAG_BYTES + size]
            place += _TAG_BYTES + size + -size % _TAG_BYTES


def _declared(content: bytes, order: str) -> Declared:
    fields = _fields(content, order)
    (flags,) = struct.unpack_from(f"{order}I", next(fields))
    if flags & 0xFF == _OPAQUE_CLASS:  # it has no shape here
        name, _, class_name = (next(fields).decode("latin-1") for _ in range(3))
        return Declared(name, (), f"a MATLAB {class_name} object")
    lengths = next(fields)
    shape = struct.unpack(f"{order}{len(lengths) // 4}i", lengths)
    unusable = _UNUSABLE_CLASSES.get(flags & 0xFF, "true/false values" if flags & _LOGICAL_FLAG else None)
    return Declared(next(fields).decode("latin-1"), shape, unusable)


def _version_5_variables(file: IO[bytes], file_bytes: int) -> Iterator[Declared]:
    if file_bytes < FILE_HEADER_BYTES:
        raise InputError("truncated: it ends within its header")
    order = "<" if file.read(FILE_HEADER_BYTES).endswith(b"IM") else ">"
    while (place := file.tell()) < file_bytes:
        try:
            kind, size = struct.unpack(f"{order}II", file.read(_TAG_BYTES))
            if (end := place + _TAG_BYTES + size) > file_bytes:
                raise InputError(f"truncated: a variable lacks its last {end - file_bytes:,} bytes")
            if kind not in (_MATRIX, _COMPRESSED):
                raise InputError(f"damaged: no variable starts at byte {place:,}")
            start = file.read(min(size, _START_BYTES))
            if kind == _COMPRESSED:
                start = zlib.decompressobj().decompress(start, _START_BYTES)[_TAG_BYTES:]
            yield _declared(start, order)
        except (struct.error, zlib.error) as error:
            raise InputError(f"damaged or truncated at byte {place:,} ({error})") from None
        file.seek(end)


def declared_variables(path: Path) -> list[Declared]:
    """The file's variables, in order."""
    with path.open("rb") as file:
        if is_version_4(file.read(FILE_HEADER_BYTES)):
            from scipy.io import whosmat

            with parsing(Exception):
                found = whosmat(path, appendmat=False)  # version 4 has no objects
            return [
                Declared(n, shape, "a sparse matrix" if kind == "sparse" else None)
                for n, shape, kind in found
            ]
        file.seek(0)
        # The variable with no name is MATLAB's own store of the objects' contents.
        return [variable for variable in _version_5_variables(file, path.stat().st_size) if variable.name]
