"""A setting's value, as it is written on the command line."""

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from mxl_gym import InputError
from mxl_gym.support import json_object, reading

_WORDS = {"true": True, "false": False, "none": None, "null": None}


def split_list(text: str) -> list[str]:
    """At the commas that lie within no brackets."""
    parts, depth = [""], 0
    for sign in text:
        depth += (sign in "[(") - (sign in "])")
        if sign == "," and not depth:
            parts.append("")
        else:
            parts[-1] += sign
    return [part.strip() for part in parts]


def read_value(text: str, depth: int = 0) -> Any:
    """A number, a list with or without brackets, true, false or none, or else the text itself."""
    parts = split_list(text)
    if len(parts) > 1:
        return [read_value(part, depth + 1) for part in parts]
    text = parts[0]
    if text[:1] + text[-1:] in ("[]", "()") and depth < 8:
        inner = text[1:-1].strip().removesuffix(",")
        return [read_value(part, depth + 1) for part in split_list(inner)] if inner else []
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return _WORDS.get(text.lower(), text.strip("\"'"))


def read_distributions(text: str) -> dict[str, Any]:
    """`episode_settings` from "speed_kmh=0..60,profile=[epa,etu]", or from JSON."""
    if text.lstrip().startswith("{"):
        with reading("--episode-settings"):
            return json_object(text)
    found: dict[str, Any] = {}
    for part in split_list(text) if read_value(text) is not None else ():
        name, _, given = (word.strip() for word in part.partition("="))
        ends, choices = [read_value(end) for end in re.split(r"(?<!\.)\.\.(?!\.)", given)], read_value(given)
        is_range = len(ends) == 2 and all(isinstance(end, int | float) for end in ends)
        if name in found or not (is_range or isinstance(choices, list)):
            raise InputError(
                f"--episode-settings {part}: give each setting once, with a range as in speed_kmh=0..2.5 "
                "or with choices as in profile=[epa,etu]"
            )
        found[name] = {"low": ends[0], "high": ends[1]} if is_range else choices
    return found


def read_parameters(text: str) -> dict[str, Any]:
    """From "eta=1,exponent=0.4"."""
    pairs = [pair.partition("=") for pair in text.split(",") if pair]
    return {name.strip(): read_value(value) for name, _, value in pairs}


def parameters_text(parameters: Mapping[str, Any]) -> str:
    """As `read_parameters` takes it."""
    return ",".join(f"{name}={value}" for name, value in parameters.items())


def refuse_decimal_comma(flag: str, text: str) -> None:
    """For an option that could as well take one number with decimals."""
    if re.fullmatch(r"[-+]?\d+,\d+([eE][-+]?\d+)?", text.strip()):
        raise InputError(
            f"{flag} {text} is unclear; for a decimal write {text.replace(',', '.')}, and for a list [{text}]"
        )


def with_negative_values_joined(arguments: list[str]) -> list[str]:
    """argparse takes a word such as -3,0 or -1e-3 for an option, unless = joins it to its own."""
    joined: list[str] = []
    for word in arguments:
        if joined and re.fullmatch(r"--[\w-]+", joined[-1]) and re.match(r"-\.?\d", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined
