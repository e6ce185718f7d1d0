"""What `learned` is trained on by the gradient of its loss.

Frames are played with the current policy and kept with their true channels. The policy's features hardly
depend on its own actions, so old frames stay useful. For `learned-team` the loss includes the price, so its
gradient is that of the team's score. That price is the frame's own, which arrives with its report.
"""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from functools import partial

import numpy as np
import torch

from mxl_agents import layers
from mxl_agents.agent import Memory
from mxl_agents.evaluation.arenas import task_arena
from mxl_agents.evaluation.entrants import player_of
from mxl_agents.evaluation.loop import batch_rows, play
from mxl_agents.learned.agents import LearnedAgent
from mxl_agents.learned.features import View
from mxl_agents.learned.network import Decision, relative_powers, turned
from mxl_agents.team import for_task
from mxl_agents.training.gradient import GradientTrainer
from mxl_agents.training.shared_policy import TORCH_OPS, Network
from mxl_agents.training.trainer import Job, episode_seeds
from mxl_gym import Feedback, Frame, InputError, Seat, Utility, World
from mxl_gym.support import Array

_MOST_FRAMES = 200  # of an episode in one turn
_TRUTH = ("effective_channel", "target_nats", "tolerance", "nominal_power_w")
_USUAL_MODES = 16  # larger networks get fewer environments and smaller batches


class _Replay:
    """A ring of frames that all have one shape."""

    def __init__(self, capacity: int) -> None:
        self._capacity, self.added = capacity, 0
        self._arrays: dict[str, Array] = {}

    def add(self, frames: dict[str, Array]) -> None:
        places = (self.added + np.arange(len(frames["link"]))) % self._capacity
        for name, values in frames.items():
            if name not in self._arrays:
                self._arrays[name] = np.empty((self._capacity, *values.shape[1:]), values.dtype)
            self._arrays[name][places] = values
        self.added += len(places)

    def sample(self, count: int, rng: np.random.Generator) -> dict[str, Array]:
        places = rng.integers(min(self.added, self._capacity), size=count)
        return {name: values[places] for name, values in self._arrays.items()}


class _OpenAgent(LearnedAgent):
    """Keeps what was behind its last action, and the frames whose prices it has still to hear."""

    feedback: Feedback
    view: View

    def __init__(self, seat: Seat, weights: dict[str, Array]) -> None:
        super().__init__(seat, weights)
        self._unpriced: deque[tuple[dict[str, Array], Array]] = deque()

    def act(self, feedback: Feedback, memory: Memory) -> Array:
        self.feedback, self.view = feedback, self.view_of(feedback, memory)
        return self.decided_action(feedback, self.view)

    def priced(self, frames: dict[str, Array], delays_frames: Array) -> Iterator[dict[str, Array]]:
        """Take in the frames just played, and yield the earlier ones that the last reports were about.

        `delays_frames` has each row's own feedback delay, which its episode may have drawn.
        """
        self._unpriced.appendleft((frames, self.view.vectors))
        for delay in np.unique(delays_frames[self.feedback.fresh]):
            earlier, vectors = self._unpriced[delay + 1]
            rows = self.feedback.fresh & (delays_frames == delay)
            metric = (vectors.conj().mT @ self.feedback.metric @ vectors).astype(np.complex64)
            yield {name: values[rows] for name, values in (earlier | {"metric": metric}).items()}
        if len(self._unpriced) > delays_frames.max() + 1:
            self._unpriced.pop()


def _delays_frames(world: World, frame: Frame, places: Sequence[int]) -> Array:
    """The feedback delays of the connections at these `places`, each in every episode: (places x E,)."""
    name, users = "feedback_delay_frames", len(world.connections)
    delays = [own.get(name, world.settings.feedback_delay_frames) for own in frame.drawn_settings]
    return np.array([np.broadcast_to(own, users) for own in delays]).T[list(places)].ravel()


def _scaled_down(count: int, world: World) -> int:
    modes = world.connections[world.settings.focal].dimensions
    return max(round(count * min(_USUAL_MODES / modes, 1.0) ** 0.5), 1)


def _score(covariances: torch.Tensor, frames: dict[str, Array], utility: str | Utility) -> torch.Tensor:
    """The mean over the frames, of `covariances` in units of the nominal power."""
    nominal_w = torch.as_tensor(frames["nominal_power_w"], dtype=torch.float32).to(covariances.device)
    played_w = covariances * nominal_w[:, None, None, None]
    spent_w = layers.cost(played_w, frames["metric"]) if "metric" in frames else layers.power(played_w)
    rate_nats = layers.rate(frames["channel"], played_w)
    loss = layers.loss(spent_w, rate_nats, frames["target_nats"], frames["tolerance"], utility)
    return (loss / nominal_w).mean()


class ReplayedFrames:
    """The `Lessons` of `learned` and `learned-team`."""

    kind, most_gradient = "learned", 1.0

    def __init__(self, job: Job, rng: np.random.Generator) -> None:
        self._worlds, self._recipe, self._stream, self._rng = job.worlds, job.recipe, job.stream, rng
        self._device, self._network = torch.device(job.device), Network(job.features)
        self.network: torch.nn.Module = self._network
        self.weights = self._network.weights
        self._replays: dict[tuple[int, ...], tuple[World, _Replay]] = {}

    def _remember(self, world: World, agent: _OpenAgent, frame: Frame, places: Sequence[int]) -> None:
        """Keep the agent's last view with the truth of its connections, in the replay of their shape."""
        seat, view = agent.seat, agent.view
        shape = (seat.subcarriers, seat.rx_antennas, seat.tx_antennas)
        if shape not in self._replays:
            capacity = max(self._recipe.arguments["buffer_modes"] // seat.dimensions, len(view.link))
            self._replays[shape] = (world, _Replay(capacity))
        truth = {name: np.concatenate([frame.infos[place][name] for place in places]) for name in _TRUTH}
        channel = (truth.pop("effective_channel") @ view.vectors).astype(np.complex64)
        frames = {"modes": view.modes.astype(np.float16), "link": view.link, "channel": channel, **truth}
        replay = self._replays[shape][1]
        if view.turns is None:
            replay.add(frames)
        else:
            for ready in agent.priced(frames | {"turns": view.turns}, _delays_frames(world, frame, places)):
                replay.add(ready)

    def _collect(self, world: World) -> int:
        """Play one batch of episodes. Each frame of each connection that is played counts as a step."""
        arena, weights = task_arena(world, _MOST_FRAMES), self._network.arrays()
        envs = min(-(-_scaled_down(self._recipe.envs, world) // len(arena.seats)), batch_rows(world))
        player = for_task(world, lambda seat: _OpenAgent(seat, weights), is_central=False)
        members = [(m.indices, m.caller.agent) for m in player.members] if arena.team else [([0], player)]
        for frame in play([player_of(player)], arena, episode_seeds(self._stream.spawn(1)[0], envs)):
            for places, agent in members:
                self._remember(world, agent, frame, places)
        return envs * len(arena.seats) * arena.episode_frames

    def _covariances(self, decision: Decision, modes: torch.Tensor, frames: dict[str, Array]) -> torch.Tensor:
        """Over the nominal power, in the basis of the view's modes."""
        powers = relative_powers(decision.level, decision.shares, modes, TORCH_OPS)
        if "turns" not in frames:
            return torch.diag_embed(powers)
        directions = turned(torch.as_tensor(frames["turns"]).to(self._device), decision.turn_weights)
        scaled = directions * powers[..., None, :]  # (B, K, M, M), a beam in each column
        return (scaled[..., None, :] * directions.conj()[..., None, :, :]).sum(-1)  # quicker than @ on 2 x 2

    def _update(self, replays: list[tuple[World, _Replay]]) -> tuple[torch.Tensor, dict[str, float]]:
        sizes = np.array([replay.added / _scaled_down(1000, world) for world, replay in replays])
        world, replay = replays[self._rng.choice(len(replays), p=sizes / sizes.sum())]
        frames = replay.sample(_scaled_down(self._recipe.arguments["batch_size"], world), self._rng)
        modes, link = (
            torch.as_tensor(frames[name]).to(self._device, torch.float32) for name in ("modes", "link")
        )
        covariances = self._covariances(self._network.decide(modes, link), modes, frames)
        score = _score(covariances, frames, world.connections[world.settings.focal].utility)
        return score, {"train/score": score.item()}

    def turn(self, place: int) -> tuple[int, Iterable[tuple[torch.Tensor, dict[str, float]]]]:
        try:
            played = self._collect(world := self._worlds[place])
        except InputError:  # a variation may be out of reach for a rare seed, which must not end the run
            if world is self._worlds[0]:
                raise
            played = self._collect(world := self._worlds[0])
        arguments = self._recipe.arguments
        replays = [pair for pair in self._replays.values() if pair[1].added]
        updates = max(played * arguments["reuse"] // _scaled_down(arguments["batch_size"], world), 1)
        return played, (self._update(replays) for _ in range(updates) if replays)


trainer = partial(GradientTrainer, lessons=ReplayedFrames)
