"""The public names: each is documented."""

import dataclasses
import functools
import importlib
import inspect
import re

from helpers import ROOT

MODULES = {
    **dict.fromkeys(["mxl_gym", "mxl_gym.control", "mxl_agents", "mxl_agents.agent"]),
    "mxl_gym.compiled": None,
    "mxl_gym.arithmetic": None,
    "mxl_gym.support": ["Array", "Numbers", "Validated", "Name", "one_blas_thread"],
    "mxl_agents.layers": None,
    "mxl_agents.training.replay": ["ScaledReplayBuffer"],
    "mxl_agents.training.shared_policy": None,
    "mxl_gym.envs.parallel": ["PowerControlGame"],
    "mxl_agents.sb3": ["PowerControlVecEnv"],
    "mxl_agents.learned.agents": ["LearnedAgent"],
}


def public_names():
    for module_name, names in MODULES.items():
        module = importlib.import_module(module_name)
        yield from ((module_name, name, getattr(module, name)) for name in names or module.__all__)


def is_ours(value):
    return (inspect.isclass(value) or inspect.isfunction(value)) and value.__module__.startswith("mxl_")


def parameters(value):
    if not inspect.isclass(value):
        return list(inspect.signature(value).parameters)
    if dataclasses.is_dataclass(value):
        bases = [own for _, _, own in public_names() if any(own is base for base in value.__bases__)]
        inherited = {name for base in bases for name in parameters(base)}
        return [field.name for field in dataclasses.fields(value) if field.name not in inherited]
    return list(getattr(value, "_fields", parameters(value.__init__) if is_ours(value.__init__) else []))


def documented_things():
    for _, name, value in public_names():
        if is_ours(value):
            yield name, value
        for owner in filter(is_ours, getattr(value, "__mro__", ())):
            for member_name in list(vars(owner)):
                member = inspect.getattr_static(value, member_name)
                wrapped = (getattr(member, inner, None) for inner in ("fget", "func", "__func__"))
                function = next(filter(None, wrapped), member)
                if not member_name.startswith("_") and inspect.isfunction(function) and is_ours(function):
                    yield f"{name}.{member_name}", function


def test_every_public_docstring_mentions_every_argument():
    things = dict(documented_things())
    missing = {
        name: [
            word
            for word in parameters(thing)
            if word not in ("self", "cls") and not re.search(rf"\b{word}\b", thing.__doc__ or "")
        ]
        or (not thing.__doc__ and "a docstring")
        for name, thing in things.items()
    }
    assert {"Feedback.gram", "Result.joined", "Scenario.each", "oracle"} <= things.keys()
    assert {name: words for name, words in missing.items() if words} == {}


def test_the_api_reference_lists_every_public_name():
    pages = "".join(path.read_text() for path in (ROOT / "docs/api").glob("*.rst"))
    listed = set(re.findall(r"(?m)^\.\. (?:auto\w+|py:\w+):: (?:\w+\.)*(\w+)$", pages))
    assert {name for _, name, _ in public_names()} - listed == set()


def test_no_docstring_has_a_line_that_sphinx_misreads():
    """It takes "K." for a list, and what precedes a colon in a result's or property's line for its type."""
    misread = re.compile(r"(?m)\w: [A-Z]\.$|Returns:\n.*: ")
    lines = [name for name, thing in documented_things() if misread.search(thing.__doc__)]
    types = [
        f"{name}.{member}"
        for _, name, owner in public_names()
        if inspect.isclass(owner) and is_ours(owner)
        for member, value in inspect.getmembers_static(owner)
        if isinstance(value, property | functools.cached_property) and not member.startswith("_")
        if is_ours(getattr(value, "fget", None) or value.func) and ":" in (value.__doc__ or "").split("\n")[0]
    ]
    assert (lines, types) == ([], [])
