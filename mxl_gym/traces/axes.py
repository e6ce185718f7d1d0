"""What each axis of an array means. An order is never guessed."""

import re
from itertools import takewhile

from mxl_gym.errors import AmbiguousInput, InputError, suggest
from mxl_gym.support.limits import MAX_ANTENNAS
from mxl_gym.support.validation import canonical_name
from mxl_gym.traces.sources import Source, named_stored_arrays
from mxl_gym.traces.variables import REAL, Variable, is_delays_name, shape_text

CANONICAL = ("time", "receiver", "transmitter", "subcarrier", "rx", "tx")
DEFAULT = ("time", "subcarrier", "rx", "tx")
PARTS = "complex"  # of length 2: the real and the imaginary part
_SIONNA_RT = ("receiver", "rx", "transmitter", "tx", "time", "subcarrier")
TOOLS = {
    "sionna": ("batch", *_SIONNA_RT),  # or without the batch, if the array has no room for it
    "sionna-rt": _SIONNA_RT,
    "quadriga": ("rx", "tx", "subcarrier", "time"),
    "matlab": ("subcarrier", "time", "rx", "tx"),
    "deepmimo": ("receiver", "rx", "tx", "subcarrier", "time"),
}
IMPULSE_AXES = ("path", "tap")  # either stands in place of the subcarriers
_SIONNA_PATHS = (*_SIONNA_RT[:4], "path", "time")
_PATH_TOOLS = {
    "sionna-paths": ("batch", *_SIONNA_PATHS),
    "sionna-rt-paths": _SIONNA_PATHS,
    "quadriga-paths": ("rx", "tx", "path", "time"),
}
_ORDERS = TOOLS | _PATH_TOOLS
_SYNONYMS = {
    **{name: name for name in (*CANONICAL, *IMPULSE_AXES, "batch", PARTS)},
    "delay": "tap",
    **dict.fromkeys(("frame", "packet", "t"), "time"),
    **dict.fromkeys(("frequency", "k"), "subcarrier"),
    **dict.fromkeys(("rx-antenna", "rx-ant"), "rx"),
    **dict.fromkeys(("tx-antenna", "tx-ant"), "tx"),
    **dict.fromkeys(("reim", "ri", "iq"), PARTS),
    "user": "receiver",
}
_FEW_ANTENNAS = 8
_FEW_HANDSET_ANTENNAS = 4

Axes = tuple[str | None, ...]  # None is an axis of length one that means nothing


def _words(text: str) -> list[str]:
    return [canonical_name(word) for word in re.findall(r"[\w-]+", text)]


def _parse(words: list[str]) -> tuple[str, ...]:
    names: list[str] = []
    for word in words:
        if word not in _ORDERS and word not in _SYNONYMS and word.removesuffix("s") not in _SYNONYMS:
            known = [*CANONICAL, *IMPULSE_AXES, "batch", PARTS, *_ORDERS]
            raise InputError(f"axes: unknown name {word!r}; {suggest(word, known)}")
        names += _ORDERS.get(word) or [_SYNONYMS.get(word) or _SYNONYMS[word[:-1]]]
    if repeated := next((name for name in names if names.count(name) > 1), None):
        raise InputError(f"axes names '{repeated}' twice")
    if len(spectral := [name for name in names if name in ("subcarrier", *IMPULSE_AXES)]) > 1:
        raise InputError(
            f"axes names both '{spectral[0]}' and '{spectral[1]}'; an array has one or the other"
        )
    return tuple(names)


def _readings(shape: tuple[int, ...]) -> str:
    """The known orders that fit the shape, with what each would mean."""
    orders = {
        ",".join(DEFAULT): DEFAULT,
        "time,tx,rx,subcarrier": ("time", "tx", "rx", "subcarrier"),
        **TOOLS,
    }
    found = []
    for name, order in orders.items():
        if len(order) == len(shape) or (name == "deepmimo" and len(shape) == 4):
            n = {"time": 1} | dict(zip(order, shape, strict=False))
            if max(n["rx"], n["tx"]) <= MAX_ANTENNAS:
                found.append(
                    f"{name} ({n['time']} frames, {n['subcarrier']} subcarriers, {n['rx']}x{n['tx']})"
                )
    if found:
        return f"settle it with axes: {'; '.join(found)}; or any other order"
    return f"name them in order with axes, from {', '.join(CANONICAL + IMPULSE_AXES)}, batch and {PARTS}"


def _assumed(source: Source, key: str, variable: Variable) -> Axes:
    shape, found = variable.shape, f"{key} is {shape_text(variable.shape)}"
    axes: Axes = DEFAULT
    if variable.kind == REAL and shape[-1:] == (2,):
        if len(shape) == len(DEFAULT):
            raise AmbiguousInput(
                f"{found} and real, so its last axis could be antennas or real and imaginary parts; "
                f"settle it with axes: {','.join(DEFAULT)}, or three names and then {PARTS}"
            )
        shape, axes = shape[:-1], (*DEFAULT, PARTS)
    if len(shape) != len(DEFAULT):
        has_delays = any(map(is_delays_name, source.variables))
        of_paths = "; for path gains with their delays, sionna-paths or quadriga-paths" * has_delays
        of_gains = "; square gain matrices are time,receiver,transmitter" * (len(shape) == 3)
        raise AmbiguousInput(f"{found}, not ({', '.join(DEFAULT)}); {_readings(shape)}{of_paths}{of_gains}")
    many_antennas = max(shape[2:]) > max(_FEW_ANTENNAS, min(shape[:2]))
    if source.is_matlab or (many_antennas and source.format != "array"):
        raise AmbiguousInput(f"{found}, which can be read in more than one way; {_readings(shape)}")
    return axes


def _fitted_to_sionna(key: str, variable: Variable, words: list[str]) -> list[str]:
    """The words with "sionna" settled: its PHY package writes a batch axis, and its ray tracer does not."""
    rank, batched_rank = len(variable.shape), len(_parse(words))
    if variable.kind == REAL and PARTS not in _parse(words):
        if variable.shape[0] == 2 and rank >= batched_rank:
            raise AmbiguousInput(
                f"{key} is {shape_text(variable.shape)} and real, so its first axis could be the real and "
                f"imaginary parts that Sionna RT returns; if so, give axes as {PARTS},sionna, and if not, "
                "name every axis"
            )
        rank -= variable.shape[-1] == 2 and rank >= batched_rank
    unbatched = {"sionna": "sionna-rt", "sionna-paths": "sionna-rt-paths"} if rank < batched_rank else {}
    return [unbatched.get(word, word) for word in words]


def _named(source: Source, key: str, variable: Variable, words: list[str]) -> Axes:
    names, shape, tool = _parse(words), variable.shape, words[0] if len(words) == 1 else None
    if tool == "deepmimo" and variable.kind == REAL and shape[4:] == (2,):
        raise AmbiguousInput(f"{key}'s last axis could be time or complex parts; name every axis in axes")
    if variable.kind == REAL and PARTS not in names and shape[len(names) :] == (2,):
        names += (PARTS,)
    axes: Axes = names
    if len(names) > len(shape):  # MATLAB drops trailing axes of length one, and DeepMIMO may have no time
        dropped = source.is_matlab or tool in ("matlab", "quadriga", "quadriga-paths")
        dropped |= (tool, len(shape)) == ("deepmimo", 4)
        # Python drops none, so which are missing is unknown.
        dropped &= not {"sionna-rt", "sionna-rt-paths"} & set(words)
        axes = names[: len(shape)] if dropped and PARTS not in names[len(shape) :] else ()
    elif len(names) < len(shape) and sum(length > 1 for length in shape) == len(names):
        remaining = iter(names)
        axes = tuple(next(remaining) if length > 1 else None for length in shape)
    if len(axes) != len(shape) or not shape:
        raise InputError(
            f"axes gives {len(names)} names ({', '.join(names)}), but {key} is {shape_text(shape)}"
        )
    if PARTS in axes and (variable.kind != REAL or shape[axes.index(PARTS)] != 2):
        raise InputError(f"axes: '{PARTS}' must be an axis of length 2 in a real array")
    return axes


def _is_implausible(lengths: dict[str | None, int], words: list[str]) -> bool:
    """Whether some other axis, such as that of the users, seems to have been taken for antennas."""
    rx, tx = lengths.get("rx", 1), lengths.get("tx", 1)
    if "deepmimo" in words and "time" not in lengths:  # no room for an extra axis, and large masts are usual
        tx = min(tx, _FEW_ANTENNAS)
    elif "deepmimo" in words and rx > max(tx, _FEW_HANDSET_ANTENNAS):  # its receivers are handsets
        return True
    spans = [lengths[name] for name in ("time", "subcarrier") if lengths.get(name, 1) > 1]
    return max(rx, tx) > max(_FEW_ANTENNAS, min(spans, default=1))


def _require_plausible(key: str, variable: Variable, axes: Axes, words: list[str]) -> None:
    lengths = dict(zip(axes, variable.shape, strict=True))
    if _is_implausible(lengths, words):
        n = dict.fromkeys(CANONICAL, 1) | {str(name): length for name, length in lengths.items()}
        raise AmbiguousInput(
            f"{key} is {shape_text(variable.shape)}, which {','.join(words)} makes {n['rx']}x{n['tx']} "
            f"antennas with {n['time']} frames and {n['subcarrier']} subcarriers; name every axis, an extra "
            f"one as batch; if this is right, give axes as {','.join(axis for axis in axes if axis)}"
        )


def _of_words(source: Source, key: str, variable: Variable, words: list[str]) -> Axes:
    if {"sionna", "sionna-paths"} & set(words) and variable.shape:
        words = _fitted_to_sionna(key, variable, words)
    if len(words) > 1 and "deepmimo" in words and len(_parse(words)) == len(variable.shape) + 1:
        axes = _named(source, key, variable, [name for name in _parse(words) if name != "time"])
    else:
        axes = _named(source, key, variable, words)
    if TOOLS.keys() & words:
        _require_plausible(key, variable, axes, words)
    return axes


def resolve_axes(source: Source, key: str, variable: Variable, text: str | None) -> Axes:
    """A name for each of the variable's axes. Those that it lacks have length one."""
    if named_stored_arrays(source, key) and (not text or _ORDERS.keys() & _words(text)):
        raise AmbiguousInput(
            f"{key} is the array as it is stored, with its axes in the reverse of Octave's order; give key "
            "as the variable's name in Octave, or name every axis in axes"
        )
    return _assumed(source, key, variable) if text is None else _of_words(source, key, variable, _words(text))


def leading_axes(text: str | None) -> tuple[str, ...]:
    """The names that come before any tool's. They are known without the array."""
    return _parse(list(takewhile(lambda word: word not in _ORDERS, _words(text or ""))))


def names_impulse_response(text: str | None) -> bool:
    return not set(IMPULSE_AXES).isdisjoint(_parse(_words(text or "")))
