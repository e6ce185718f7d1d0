"""From `episode_settings` to the settings of one episode, quickly enough for every reset."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import combinations, product
from typing import Any, Generic, TypeVar

from mxl_gym.episode_settings import EpisodeSettings
from mxl_gym.errors import InputError
from mxl_gym.settings import Settings

_Settings = TypeVar("_Settings", bound=Settings)


@contextmanager
def drawing(values: dict[str, Any]) -> Iterator[None]:
    """A context whose refusals name the drawn `values` that led to them."""
    try:
        yield
    except InputError as error:
        if not values:
            raise
        listed = ", ".join(f"{name}={value!r}" for name, value in values.items())
        raise InputError(f"episode_settings can draw {listed}, and then: {error}") from None


class Draws(Generic[_Settings]):
    """The extremes are validated here, alone and in pairs, so that no episode's settings need to be.

    Attributes:
        given: the `episode_settings`; empty if there are none.
        extremes: for each extreme value, by the setting's name, the settings with the others typical.
    """

    def __init__(self, settings: _Settings) -> None:
        self._settings, self.given = settings, settings.episode_settings or EpisodeSettings()
        names = [name for name in self.given if name in type(settings).model_fields]  # and not the task's
        self.extremes = {
            name: [self._validated({name: value}) for value in self.given.extremes(name)] for name in names
        }
        for pair in combinations(names, 2):
            for values in product(*map(self.given.extremes, pair)):
                self._validated(dict(zip(pair, values, strict=True)))
        for name in filter(self.given.is_numeric, names):
            if type(getattr(self.extremes[name][0], name)) not in (int, float):
                raise InputError(f"episode_settings: {name} is no number; give a list of its values")
        # Each choice as it is stored, with the defaults that follow from it. A number is stored as it is.
        self._changes = {
            name: [self._changes_to(name, choice) for choice in self.given[name]]
            for name in names
            if not self.given.is_numeric(name)
        }

    def _validated(self, values: dict[str, Any]) -> _Settings:
        with drawing(values):
            return self._settings.replace(**values).model_copy(update={"episode_settings": None})

    def _changes_to(self, name: str, choice: Any) -> dict[str, Any]:
        changed = self.extremes[name][self.given.extremes(name).index(choice)]
        return {key: value for key, value in changed if key == name or value != getattr(self._settings, key)}

    @property
    def all_settings(self) -> list[_Settings]:
        """The typical settings and every extreme. A batch that has room for these has it for any episode."""
        return [self._settings, *(own for extremes in self.extremes.values() for own in extremes)]

    def settings_with(self, values: dict[str, Any]) -> _Settings:
        """Those of an episode that has drawn these `values`."""
        changes: dict[str, Any] = {}
        for name in self.extremes:
            if name in self._changes:
                changes |= self._changes[name][self.given[name].index(values[name])]
            else:
                changes[name] = values[name]
        return self._settings.model_copy(update=changes | {"episode_settings": None})
