"""Scenarios from a name, a mapping or a TOML or JSON file, and back to a file."""

import json
import os
import tomllib
from collections import Counter
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias

from mxl_gym.errors import InputError, suggest
from mxl_gym.presets import NOMINAL_PAPER_SETTINGS, PRESETS
from mxl_gym.scenario import Scenario, defaults_of
from mxl_gym.settings import Settings, changed_by
from mxl_gym.support.stored import VERSION_KEY, check_version, user_path
from mxl_gym.support.validation import canonical_name, choice, setting_names
from mxl_gym.units import STORED_AS, overridden

FORMAT_VERSION = 2  # in format 1, the paper's presets have the nominal calibration
_MAX_FILE_BYTES = 64 << 20

ScenarioLike: TypeAlias = str | os.PathLike[str] | Mapping[str, Any] | Scenario


def load_scenario(scenario: ScenarioLike = "mobile", **changes: Any) -> Scenario:
    """Read and check a scenario.

    Args:
        scenario: a preset's name, a `Scenario`, a mapping, or the path of a TOML or JSON file.
        **changes: settings that win over the scenario's.

    Returns:
        The frozen settings.
    """
    changes = setting_names(changes)
    if isinstance(scenario, Scenario):
        return scenario.replace(**changes) if changes else scenario
    if isinstance(scenario, Mapping):
        return Scenario(**_fields(scenario, changes))
    if not isinstance(scenario, str | os.PathLike):
        raise InputError(
            f"scenario must be a name, a path, a dict or a Scenario, not {type(scenario).__name__}"
        )
    if canonical_name(scenario) in PRESETS:
        return load_scenario({"preset": scenario}, **changes)
    path = user_path(scenario)
    if not path.suffix and not os.path.exists(path):
        raise InputError(f"no preset or file is named {str(scenario)!r}; {suggest(scenario, PRESETS)}")
    try:
        return load_scenario(_parse(path), **changes)
    except InputError as error:
        error.args = (f"{path}: {error}",)  # the same error, so that an unknown setting keeps its name
        raise


def split_off(scenario: ScenarioLike, names: Collection[str]) -> tuple[ScenarioLike, dict[str, Any]]:
    """A scenario without the settings of these `names`, which are a task's own, and those."""
    is_file = isinstance(scenario, str | os.PathLike) and canonical_name(scenario) not in PRESETS
    values: Any = scenario
    if names and is_file:
        with suppress(InputError):  # `load_scenario` says what is wrong
            values = _parse(user_path(values))
    values = setting_names(values) if isinstance(values, Mapping) else {}
    own = {name: values.pop(name) for name in names if name in values}
    return values if own else scenario, own


def _is_among(name: str, value: Any, defaults: dict[str, Any]) -> bool:
    return name in defaults and isinstance(value, int | float) and value == defaults[name]


def _fields(mapping: Mapping[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """The `changes`, on top of the settings, on top of those of the preset that these name."""
    values = setting_names(mapping)
    if VERSION_KEY in values and "preset" not in values and values.get("mast_height_m") is not None:
        # Releases 0.1 and 0.2 wrote out the path loss model's defaults, which nobody had chosen.
        defaults = defaults_of(values.get("path_loss"))
        values = {name: value for name, value in values.items() if not _is_among(name, value, defaults)}
    version = check_version(values.pop(VERSION_KEY, FORMAT_VERSION), FORMAT_VERSION, "scenario")
    preset = choice(values.pop("preset", "mobile"), PRESETS, "preset")
    earlier = NOMINAL_PAPER_SETTINGS if version == 1 and preset.startswith("paper-") else {}
    base = PRESETS[preset].settings | earlier
    own = overridden(values, changes)
    if own.get("station_power_w") is not None or own.get("station_power_dbm") is not None:
        base.pop("max_power_w", None)  # which then defaults to the station's
    return changed_by(changed_by(base, values), changes)


def _without_duplicates(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    for key, count in Counter(key for key, _ in pairs).most_common(1):
        if count > 1:
            raise InputError(f"the setting {key!r} is given twice")
    return dict(pairs)


def _parse(path: Path) -> dict[str, Any]:
    try:
        if path.stat().st_size > _MAX_FILE_BYTES:
            raise InputError("too large for a scenario file; recorded channels are given as a trace")
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read the file: {error.strerror}") from None
    # As `json.loads` decodes, since PowerShell's > writes UTF-16. Only a comment can be other than ASCII.
    text = content.decode(json.detect_encoding(content), "replace")
    if "\0" in text:
        raise InputError("not a text file; a scenario is TOML or JSON, and recorded channels are a trace")
    is_json = text.lstrip().startswith("{") or path.suffix.lower() == ".json"
    try:
        values = json.loads(text, object_pairs_hook=_without_duplicates) if is_json else tomllib.loads(text)
    except InputError:
        raise
    except (ValueError, RecursionError) as error:  # also a number of thousands of digits
        raise InputError(f"not valid {'JSON' if is_json else 'TOML'}: {error}") from None
    if not isinstance(values, dict) or not values:
        raise InputError("holds no settings; `mxl-gym scenario mobile` prints a starting point")
    return values


def stored_values(scenario: Scenario) -> dict[str, Any]:
    """Every setting as a JSON value. One that follows from others is None, so that it follows an edit."""
    chosen = scenario.chosen()
    stand_ins = {name: json.loads(json.dumps(chosen[name])) for name in STORED_AS if name in chosen}
    derived = [*map(STORED_AS.__getitem__, stand_ins), *defaults_of(scenario.path_loss).keys() - chosen]
    derived += ["connections"] * bool(scenario.users_per_cell)
    values = scenario.storable() | dict.fromkeys(derived) | stand_ins
    return {name: value for name, value in values.items() if name not in (scenario.episode_settings or ())}


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{name} = {_toml(item)}" for name, item in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    return json.dumps("none" if value is None else value)


def scenario_text(scenario: ScenarioLike, as_json: bool = False) -> str:
    """A scenario as the text of a file that `load_scenario` reads.

    Args:
        scenario: anything that `load_scenario` takes.
        as_json: JSON instead of commented TOML.

    Returns:
        The text, with every setting.
    """
    values = stored_values(load_scenario(scenario))
    if as_json:
        return json.dumps({VERSION_KEY: FORMAT_VERSION, **values}, indent=2) + "\n"
    each = Scenario.one_or_each_fields()
    lines = [
        "# An mxl-gym scenario. A setting that is left out keeps its default.",
        "# (each) marks those that also take a list with one value for each connection.",
        f"{VERSION_KEY} = {FORMAT_VERSION}",
    ]
    for name in sorted(Scenario.model_fields, key=lambda name: name in Settings.model_fields):
        lines += ["", f"# {Scenario.model_fields[name].description}{' (each)' * (name in each)}"]
        others = [other for other, stored in STORED_AS.items() if stored == name]
        lines += [f"# Or give {' and '.join(others)} instead."] * bool(others)
        given = [f"{key} = {_toml(values[key])}" for key in (name, *others) if values.get(key) is not None]
        lines += given or [f"# {name} ="]
    return "\n".join(lines) + "\n"
