"""What the interfaces call to render. matplotlib is loaded only for the first picture."""

from collections import deque
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from mxl_gym.errors import InputError, suggest
from mxl_gym.rendering.scene import FRAMES_A_SECOND, HISTORY_FRAMES, Moment, moment_of, scene_of
from mxl_gym.rendering.text import scene_text
from mxl_gym.simulator.network import Network
from mxl_gym.support.arrays import Array
from mxl_gym.world import World

if TYPE_CHECKING:
    from mxl_gym.rendering.picture import Picture

RENDER_METADATA: dict[str, Any] = {
    "render_modes": ["rgb_array", "human", "ansi"],
    "render_fps": FRAMES_A_SECOND,
}
Rendered: TypeAlias = Array | str | None  # a picture, a text, or nothing where a window shows it


class Renderer:
    """Keeps each network's recent frames. In "human" mode it shows the first network as it plays."""

    def __init__(self, world: World, network: Network, mode: str) -> None:
        self._world, self._network, self._mode = world, network, mode
        self._histories: list[deque[Moment]] = [deque(maxlen=HISTORY_FRAMES) for _ in range(network.envs)]
        self._recorded_frames = np.zeros(network.envs, np.int64)
        self._picture: Picture | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_picture": None}

    def record(self) -> None:
        """Note the last frame of the networks that have played since the last call."""
        state = self._network.state
        for env, history in enumerate(self._histories):
            if state.frames[env] == 0:
                history.clear()
            elif state.frames[env] != self._recorded_frames[env]:
                history.append(moment_of(self._world, self._network, env))
        self._recorded_frames = state.frames.copy()
        if self._mode == "human":
            self.render(0)

    def render(self, env: int) -> Rendered:
        """The last frame of network `env`."""
        self._network.require_started()
        scene = scene_of(self._world, self._network, env, self._histories[env])
        if self._mode == "ansi":
            return scene_text(scene)
        if self._picture is None:
            from mxl_gym.rendering.picture import Picture

            self._picture = Picture(window=self._mode == "human")
        return self._picture.draw(scene)

    def close(self) -> None:
        if self._picture is not None:
            self._picture.close()
        self._picture = None


def renderer(world: World, network: Network, mode: str | None) -> Renderer | None:
    """The renderer for an interface's `render_mode`; None if that is None."""
    modes = RENDER_METADATA["render_modes"]
    if mode is not None and mode not in modes:
        raise InputError(f"unknown render_mode {mode!r}; {suggest(mode, modes)}")
    return None if mode is None else Renderer(world, network, mode)
