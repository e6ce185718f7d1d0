"""Tuned parameters on disk, so that a second comparison on a scenario tunes nothing.

A file is named after all that decides its parameters, so a stale one is never found. One that fails its
checksum is passed over, and written anew.
"""

import hashlib
import json
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import joblib
from llvmlite.binding import get_host_cpu_name

import mxl_gym
from mxl_agents.catalogue import parse_agent
from mxl_agents.evaluation.loop import is_thread_safe
from mxl_agents.tunable import BASELINES
from mxl_agents.tuned import IMPORTED_AT_S
from mxl_gym import World
from mxl_gym.compiled import cache_folder
from mxl_gym.support import VERSION_KEY

FORMAT_VERSION = 1


@cache
def _code_digest() -> str | None:
    """Of our files, the numeric libraries and the processor. None if a file is newer than its import."""
    packages = Path(mxl_gym.__file__).parent, Path(__file__).parents[1]
    paths = [
        path for folder in packages for path in sorted(folder.rglob("*.*")) if "__pycache__" not in path.parts
    ]
    if max(path.stat().st_ctime for path in paths) > IMPORTED_AT_S:
        return None
    digest = hashlib.sha256(repr([get_host_cpu_name(), *map(version, ("numpy", "scipy"))]).encode())
    for path in filter(Path.is_file, paths):
        digest.update(path.read_bytes())
    return digest.hexdigest()


def _text(key: str, parameters: Any) -> str:
    checksum = hashlib.sha256(json.dumps([key, parameters]).encode()).hexdigest()
    return json.dumps({VERSION_KEY: FORMAT_VERSION, "parameters": parameters, "checksum": checksum})


class TuningCache:
    """For one `world`. It keeps nothing that a user's code or policy has a part in, as that may change."""

    def __init__(self, world: World) -> None:
        self._folder: Path | None = None
        self._code: str | None = None
        has_our_others = world.others is None or (
            isinstance(world.others, str) and isinstance(parse_agent(world.others)[0], str)
        )
        with suppress(OSError):
            if (
                is_thread_safe(world)
                and has_our_others
                and (code := _code_digest())
                and (folder := cache_folder())
            ):
                self._code = code
                self._folder = folder / "tuned" / joblib.hash((code, world.identity()), "sha1")

    def _path(self, name: str) -> Path | None:
        return self._folder / f"{name}.json" if self._folder and BASELINES[name].is_thread_safe else None

    def read(self, name: str) -> dict[str, Any] | None:
        """The parameters of this baseline, if they are kept."""
        with suppress(OSError, ValueError, LookupError, TypeError, RecursionError):
            if path := self._path(name):
                parameters = json.loads(text := path.read_text("utf-8"))["parameters"]
                if text == _text(f"{path.parent.name}/{name}", parameters):
                    return parameters
        return None

    def write(self, name: str, parameters: dict[str, Any]) -> None:
        """Keep them, if the disk allows. A worker process may have started on newer code."""
        with suppress(OSError):
            if (path := self._path(name)) and _code_digest() == self._code:
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_text(_text(f"{path.parent.name}/{name}", parameters), "utf-8")
