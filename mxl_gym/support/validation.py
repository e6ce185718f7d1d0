"""The base of every frozen settings class: forgiving about spelling, strict about meaning."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from datetime import datetime, timedelta
from itertools import islice
from typing import Annotated, Any, Self, TypeVar, get_args

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Discriminator, Tag, ValidationError

from mxl_gym.errors import InputError, UnknownSetting, suggest
from mxl_gym.support.arrays import Array
from mxl_gym.support.limits import require_memory

_T = TypeVar("_T")
_TABLES = ("positions_m", "positions_deg", "subcarrier_cap_w")  # settings whose rows mean something
_BYTES_A_NUMBER = 100  # as a Python float, in the lists and the tuple that validation makes
_MOST_NESTING = 8


def _one_or_each(value: object) -> str:
    return "each" if isinstance(value, list | tuple) else "one"


_EACH = Tag("each")
OneOrEach = Annotated[
    Annotated[_T, Tag("one")] | Annotated[tuple[_T, ...], _EACH], Discriminator(_one_or_each)
]


def is_table(value: object) -> bool:
    """Whether it is a list of lists."""
    return isinstance(value, list | tuple) and bool(value) and isinstance(value[0], list | tuple)


def as_rows(value: Any) -> Any:
    """A list of lists as it is, and one list as the only row."""
    return value if is_table(value) else [value]


OneListOrEach = Annotated[
    Annotated[tuple[_T, ...], Tag("list")] | Annotated[tuple[tuple[_T, ...], ...], Tag("table")],
    Discriminator(lambda value: "table" if is_table(value) else "list"),
]


def _mentions(annotation: Any, part: object) -> bool:
    return annotation is part or any(_mentions(inner, part) for inner in get_args(annotation))


def canonical_name(text: Any) -> Any:
    """`text` in lower case and with `-` for `_`, as names are compared. Other values pass unchanged."""
    return text.strip().lower().replace("_", "-") if isinstance(text, str) else text


def choice(text: Any, choices: Any, what: str) -> str:
    """The valid name that `text` spells."""
    name = canonical_name(text)
    if not isinstance(name, str) or name not in choices:
        raise InputError(f"unknown {what} {text!r}; {suggest(name, choices)}")
    return name


def whole_number(name: str, value: object, most: int, least: int = 1) -> int:
    """`value` as an int from `least` to `most`, or an `InputError` that calls it `name`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or not least <= value <= most:
        raise InputError(f"{name} = {value!r:.60}: must be a whole number from {least} to {most:,}")
    return int(value)


def whole_number_or_text(name: str, value: object, most: int, least: int = 1) -> int:
    """As `whole_number(name, value, most, least)`, for a value that may also be written in digits."""
    in_digits = isinstance(value, str) and value.isdecimal() and len(value) <= len(str(most))
    return whole_number(name, int(str(value)) if in_digits else value, most, least)


def at_most(name: str, values: Iterable[_T], most: int) -> list[_T]:
    """The `values` as a list. More than `most` are refused by their `name`, without going through them."""
    listed = list(islice(values, most + 1))
    if len(listed) > most:
        raise InputError(f"{name} has too many entries; give at most {most:,}")
    return listed


def returned_numbers(values: Any, shapes: Sequence[tuple[int, ...]], what: str) -> Array:
    """Check that a user's `values`, called `what` in errors, are real, finite and of one of `shapes`."""
    try:
        array = np.asarray(values)
    except (TypeError, ValueError):
        array = np.asarray(None)
    if array.dtype.kind not in "fiub":
        found = array.dtype if array.ndim else type(values).__name__
        raise InputError(f"{what} must be real numbers of shape {shapes[0]}, not {found}")
    if array.shape not in shapes:
        axes = "one for each episode" + " and connection" * (len(shapes[0]) > 1)
        raise InputError(f"{what} has shape {array.shape}; it must have {shapes[0]}, {axes}")
    if not np.isfinite(array).all():
        raise InputError(f"{what} is NaN or infinite; check for a division by a power or a rate of 0")
    return array


def new_name(name: Any, taken: Collection[str], what: str) -> str:
    """Check the `name` of a new `what`: it must suit a command line, and not be `taken`."""
    if not isinstance(name, str) or not re.fullmatch(r"[a-z0-9][a-z0-9-]*", canonical_name(name)):
        raise InputError(f"the {what}'s name must be letters, digits and hyphens, not {name!r}")
    if canonical_name(name) in taken:
        raise InputError(f"the {what} name {name!r} is taken; choose another, or for your own replace=True")
    return canonical_name(name)


Name = Annotated[_T, BeforeValidator(canonical_name)]


def _is_time(value: Any) -> bool:
    return isinstance(value, datetime | timedelta | np.datetime64 | np.timedelta64)


def _seconds(name: str, times: Any) -> Any:
    """A time difference or a list of them, or dates counted from the first, in s."""
    if not name.endswith("_s"):
        raise InputError(f"{name} takes no dates or times; a packet's go in arrival_times_s")
    import pandas  # slow to import

    try:
        column = pandas.Series(np.ravel(times))
        if not isinstance(column[0], timedelta) and np.ndim(times):
            column = pandas.to_datetime(column, utc=True)
            column -= column[0]
        return np.reshape((column / pandas.Timedelta(seconds=1)).to_numpy(float), np.shape(times))
    except (TypeError, ValueError):
        raise InputError(f"{name} must be all numbers, all dates or all time differences") from None


def _from_one_start(name: str, rows: list[Any]) -> list[Any]:
    """Lists of dates as seconds from the same date, where each alone would count from its own first."""
    times = [time for row in rows for time in row]
    ends = np.cumsum([len(row) for row in rows])
    return [part.tolist() for part in np.split(_seconds(name, times), ends[:-1])]


def plain_value(name: str, value: Any, depth: int = 0) -> Any:
    """Values of NumPy and pandas as Python's. MATLAB saves a number as 1 x 1, a list as a row or a column."""
    if depth > _MOST_NESTING:
        raise InputError(f"{name} is nested too deeply")
    if isinstance(value, range):
        count = (value.stop - value.start) // value.step  # `len` overflows on a huge one
        require_memory(_BYTES_A_NUMBER * count, f"{name} with {count:,} numbers", "give fewer")
    has_rows = isinstance(value, list | tuple) and all(map(np.iterable, value))
    if has_rows and any(_is_time(next(iter(row), None)) for row in value):
        return _from_one_start(name, list(map(list, value)))
    if _is_time(value) or (isinstance(value, list | tuple) and value and _is_time(value[0])):
        value = _seconds(name, value)
    if isinstance(value, np.ndarray | np.generic) or hasattr(value, "to_numpy"):
        array = np.asanyarray(value)  # what is masked becomes None, and is refused
        require_memory(_BYTES_A_NUMBER * array.size, f"{name} with {array.size:,} numbers", "give fewer")
        array = _seconds(name, array) if array.size and _is_time(array.flat[0]) else array
        return (array.squeeze() if array.ndim == 2 and name not in _TABLES else array).tolist()
    return (
        [plain_value(name, item, depth + 1) for item in value] if isinstance(value, list | tuple) else value
    )


def _has_boolean(value: Any) -> bool:
    return any(map(_has_boolean, value)) if isinstance(value, list) else isinstance(value, bool)


def setting_names(values: Mapping[Any, Any]) -> dict[str, Any]:
    """The same values under keys in their canonical spelling."""
    named: dict[str, Any] = {}
    for key, value in values.items():
        name = str(key).strip().lower().replace("-", "_")
        if name in named:
            raise InputError(f"the setting '{name}' is given twice")
        named[name] = value
    return named


class Validated(BaseModel):
    """The base of frozen settings. A bad one gets an `InputError` that names the field and its unit.

    Args:
        **values: the fields, in any letter case and with `-` for `_`.
    """

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, arbitrary_types_allowed=True, defer_build=True
    )

    def __init__(self, **values: Any) -> None:
        fields = type(self).model_fields
        values = setting_names(values)
        for name in values:
            if name not in fields:
                error = UnknownSetting(f"unknown setting {name!r}; {self._hint(name)}")
                error.name = name
                raise error
            value = values[name] = plain_value(name, values[name])
            if _has_boolean(value) and not _mentions(fields[name].annotation, bool):
                raise InputError(
                    f"{name} = {value!r:.60}: not a true/false setting ({fields[name].description})"
                )
        try:
            super().__init__(**values)
        except ValidationError as error:
            problem = error.errors()[0]
            name, given = str(problem["loc"][0]), repr(problem["input"])[:60]
            reason = problem["msg"].replace("Input should", "must").removeprefix("Value error, ")
            # Pydantic writes a bound such as 1e-12 out in full.
            reason = re.sub(r"\d[\d.]{11,}$", lambda bound: f"{float(bound[0]):g}", reason)
            raise InputError(f"{name} = {given}: {reason} ({fields[name].description})") from None
        self._check()

    @classmethod
    def _hint(cls, unknown: str) -> str:
        return suggest(unknown, cls.model_fields)

    def _check(self) -> None:
        """Checks that involve several fields."""

    def replace(self, **changes: Any) -> Self:
        """A validated copy with the fields in `changes` changed."""
        return type(self)(**{**self.changed(), **setting_names(changes)})

    def changed(self) -> dict[str, Any]:
        """The fields that differ from their defaults."""
        fields = type(self).model_fields
        return {name: value for name, value in self if value != fields[name].default}

    @classmethod
    def one_or_each_fields(cls) -> list[str]:
        """The names of the fields that take one value for each connection."""
        return [name for name, field in cls.model_fields.items() if _mentions(field.annotation, _EACH)]
