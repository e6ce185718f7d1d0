"""The `mxl-gym` command. Each subcommand is a module with `add_arguments` and `run`."""

import argparse
import atexit
import gc
import io
import sys
import warnings
from collections.abc import Container, Sequence
from concurrent.futures import BrokenExecutor
from typing import Any, NoReturn

from mxl_agents.cli import (
    compare,
    export,
    hyperparameters,
    inspect,
    leaderboard,
    reproduce,
    scenario,
    sweep,
    train,
    tune,
)
from mxl_agents.cli.options import flag, with_flags
from mxl_agents.support.terminal import printable
from mxl_agents.support.values import with_negative_values_joined
from mxl_gym import InputError, InputWarning, MissingExtra, __version__
from mxl_gym.support import suggest

_COMMANDS = (compare, train, sweep, hyperparameters, reproduce, inspect, scenario, export, tune, leaderboard)
_INTERRUPTED = 130


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def _parse(arguments: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(
        prog="mxl-gym", description="Power control in MIMO-OFDMA networks: MXL against other policies."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in _COMMANDS:
        name, text = module.__name__.rpartition(".")[2], module.__doc__ or ""
        command = commands.add_parser(name, help=text.splitlines()[0], description=text, allow_abbrev=False)
        command.set_defaults(run=module.run)
        module.add_arguments(command)
    options, unknown = parser.parse_known_args(with_negative_values_joined(list(arguments)) or ["--help"])
    if unknown:
        nearest = suggest(
            unknown[0].partition("=")[0], [flag(name) for name in vars(options) if name != "run"]
        )
        raise InputError(f"unknown argument {unknown[0]!r}; {nearest if '?' in nearest else 'see --help'}")
    return options


def _complain(kind: str, message: object, offered: Container[str] = ()) -> None:
    print(f"{kind}: {printable(with_flags(str(message), offered))}", file=sys.stderr, flush=True)


def main(arguments: Sequence[str] | None = None) -> int:
    if arguments is None:  # the process is ours
        gc.freeze()  # or each full collection would search all that has been imported
        atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    shown: set[str] = set()
    offered: set[str] = set()  # the command's options

    def show_once(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            _complain("warning", message, offered)

    with warnings.catch_warnings():
        warnings.simplefilter("always", InputWarning)
        warnings.showwarning = show_once
        try:
            options = _parse(sys.argv[1:] if arguments is None else arguments)
            offered.update(vars(options))
            return options.run(options) or 0
        except (InputError, MissingExtra, OSError, MemoryError, BrokenExecutor) as error:
            _complain("error", str(error) or "out of memory", offered)
            return 2
        except KeyboardInterrupt as interrupt:
            _complain("interrupted", str(interrupt) or "stopped before the end")
            return _INTERRUPTED
