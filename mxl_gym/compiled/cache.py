"""The folder that keeps compiled code: never stale, never required, and never trusted unchecked."""

import hashlib
import os
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

import numba

_USES_COMPILED = re.compile(rb"mxl_gym\.compiled(?!\.arguments)")
_CODE_SUFFIXES = (".nbi", ".nbc")  # numba's index of a function, and its code
_NOTICED_WAIT_S, _MOST_WAIT_S = 1.0, 120.0  # the latter for a process that has been suspended


@cache
def cache_folder() -> Path | None:
    """The folder of the cache, or None if it cannot be written."""
    # It is named after all compiled source: numba alone misses edits to a callee's file.
    digest = hashlib.sha256(numba.__version__.encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source = path.read_bytes()
        if path.parent.name == "compiled" or _USES_COMPILED.search(source):
            digest.update(source)
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(os.environ.get("NUMBA_CACHE_DIR") or user_cache, "mxl-gym", digest.hexdigest()[:16])
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return None
    return folder


class KernelCache:
    """One kernel's own folder. Each complete file has a seal: an empty file named after its checksum.

    Damaged machine code would crash the process that loads it, so no exception could be caught.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def _code_files(self) -> list[Path]:
        return [path for path in self.folder.glob("*/*") if path.suffix in _CODE_SUFFIXES]

    def _seal_of(self, path: Path) -> Path:
        return self.folder / f"{hashlib.sha256(path.read_bytes()).hexdigest()[:32]}.seal"

    def seal(self) -> None:
        """Vouch for the files as they are now."""
        with suppress(OSError):  # at worst, the next run compiles again
            for path in self._code_files():
                self._seal_of(path).touch()

    def is_sound(self) -> bool:
        """Whether every file has its seal."""
        try:
            return all(self._seal_of(path).exists() for path in self._code_files())
        except OSError:
            return False

    def make_sound(self) -> None:
        """Empty the folder if a file has lost its seal."""
        if not self.is_sound():
            for path in self._code_files():
                path.unlink(missing_ok=True)

    @contextmanager
    def locked(self, on_wait: Callable[[], None]) -> Iterator[None]:
        """Let one process at a time compile. The lock only saves work, so one that fails is done without."""
        from filelock import FileLock  # which a warm start need not import

        lock = FileLock(self.folder / "compiling.lock")
        with ExitStack() as held:
            with suppress(OSError, NotImplementedError):
                for _ in range(round(_MOST_WAIT_S / _NOTICED_WAIT_S)):
                    with suppress(TimeoutError):
                        held.enter_context(lock.acquire(_NOTICED_WAIT_S))
                        break
                    on_wait()
            yield
