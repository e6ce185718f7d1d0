"""The network of `learned` in torch, and as a Stable-Baselines3 policy.

For example::

    model = PPO(LearnedPolicy, WithMemory(mxl_agents.make_vec_env(reward="regret")), gamma=0)
    mxl_agents.evaluate(model, gym.make("MXLPowerControl-v0"))
"""

from operator import itemgetter
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from mxl_agents.agent import Memory, for_each_array
from mxl_agents.baselines import estimation
from mxl_agents.learned.agents import LearnedAgent
from mxl_agents.learned.features import View
from mxl_agents.learned.layout import GUIDED, LINK_WIDTHS, MODE_FEATURES
from mxl_agents.learned.network import Decision, forward, initial_weights
from mxl_agents.support.optional import OWN_SEEDS_MARK
from mxl_agents.training.trainer import to_array
from mxl_gym import InputError, Seat
from mxl_gym.support import Array

__all__ = ["LearnedPolicy", "Network", "WithMemory"]

TORCH_OPS = SimpleNamespace(
    exp=torch.exp, mm=torch.mm, minimum=torch.minimum, tanh=torch.tanh, silu=torch.nn.functional.silu
)
_ACTION_LIMIT = 200.0
_CRITIC_WIDTH = 64


class Network(torch.nn.Module):
    """The network of `learned`, with weights that start it as water-filling on the forecast.

    Args:
        features: as for `LearnedAgent`.
    """

    def __init__(self, features: str = "exact") -> None:
        super().__init__()
        weights = initial_weights(np.random.default_rng(int(torch.randint(2**62, ()))), features)
        self.weights = torch.nn.ParameterDict({name: torch.tensor(value) for name, value in weights.items()})

    def forward(self, modes: torch.Tensor, link: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """The log power (E,) and shares (E, K, M), from the features of the `modes` and of the `link`."""
        return self.decide(modes, link)[:2]

    def decide(self, modes: torch.Tensor, link: torch.Tensor) -> Decision:
        """As `forward` on the `modes` and the `link`, and also the outputs that turn the beams, if any."""
        return forward(dict(self.weights.items()), modes, link, TORCH_OPS)

    def arrays(self) -> dict[str, Array]:
        """A copy of the weights as NumPy arrays, for `LearnedAgent`."""
        return {name: to_array(value) for name, value in self.weights.items()}


def _as_observation(view: View) -> Array:
    """One row for each subcarrier, so that the observation's shape tells the policy how many there are."""
    count, subcarriers = view.modes.shape[:2]
    link = np.repeat(view.link[:, None], subcarriers, axis=1)
    return np.concatenate([link, view.modes.reshape(count, subcarriers, -1)], axis=-1)


class WithMemory(VecEnvWrapper):
    """A wrapper that gives `LearnedPolicy` its features, and turns its outputs into covariances.

    Observations become the features of `learned`. Actions become a log power and a share for each eigenmode.

    Args:
        venv: E environments from `make_vec_env`, with raw observations.
        infers: whether to estimate the channel from the feedback; by default, unless it is reported. Say True
            for noisy channel estimates too.
        guided: the network corrects `forecast-water-filling`, as the shipped policies do. With False it
            corrects water-filling on a weaker forecast. A model needs the choice that it was trained with.
    """

    def __init__(self, venv: VecEnv, infers: bool | None = None, guided: bool = True) -> None:
        seat = venv.get_attr("seat", 0)[0]
        if not isinstance(seat, Seat):
            raise InputError("WithMemory is for one connection a row; for a team, add shared=True")
        infers = not estimation.has_channel(seat) if infers is None else infers
        features = "inferring" if infers else "exact"
        self._agent = LearnedAgent(seat, {}, GUIDED[features] if guided else features)
        modes, row = seat.dimensions, LINK_WIDTHS[self._agent.features] + seat.tx_antennas * MODE_FEATURES
        observations = Box(-np.inf, np.inf, (seat.subcarriers, row), np.float32)
        super().__init__(venv, observations, Box(-_ACTION_LIMIT, _ACTION_LIMIT, (1 + modes,), np.float32))
        vars(self.action_space)[OWN_SEEDS_MARK] = hasattr(venv.action_space, OWN_SEEDS_MARK)
        self._memory: Memory = {}

    def _observe(self, observations: Any) -> Array:
        self._feedback = self._agent.seat.decode(observations)
        self._memory = self._agent.recall(self._feedback, self._memory)
        self._view = self._agent.view_of(self._feedback, self._memory)
        return _as_observation(self._view)

    def reset(self) -> Array:
        """Start all episodes. Returns the features, (E, K, features of a subcarrier)."""
        return self._observe(self.venv.reset())

    def step_async(self, actions: Array) -> None:
        """Turn `actions`, (E, 1 + K M), into covariances, and pass them to the environments."""
        level, shares = actions[:, 0].clip(-20.0, 20.0), actions[:, 1:].reshape(self._view.modes.shape[:-1])
        self.venv.step_async(self._agent.action_for(self._feedback, self._view, level, shares.clip(0.0)))

    def step_wait(self) -> VecEnvStepReturn:
        """The features, rewards, ends and infos of the frame."""
        observations, rewards, ended, infos = self.venv.step_wait()
        if len(rows := np.flatnonzero(ended)):
            memory = {name: for_each_array(itemgetter(rows), own) for name, own in self._memory.items()}
            feedback = self._agent.seat.decode([infos[row]["terminal_observation"] for row in rows])
            last = self._agent.view_of(feedback, memory)
            for row, features in zip(rows, _as_observation(last), strict=True):
                infos[row]["terminal_observation"] = features
        return self._observe(observations), rewards, ended, infos


class _Extractor(torch.nn.Module):
    def __init__(self, observation_shape: tuple[int, ...], actions: int) -> None:
        super().__init__()
        self._subcarriers, row = observation_shape[0], observation_shape[-1]
        self._link_width = row - (actions - 1) // self._subcarriers * MODE_FEATURES
        features = {width: name for name, width in LINK_WIDTHS.items()}.get(self._link_width)
        if len(observation_shape) != 2 or features is None:
            raise InputError("LearnedPolicy needs its environment wrapped: WithMemory(make_vec_env())")
        self.latent_dim_pi, self.latent_dim_vf = actions, _CRITIC_WIDTH
        self.network = Network(features)
        self.critic = torch.nn.Sequential(torch.nn.Linear(self._link_width, _CRITIC_WIDTH), torch.nn.Tanh())

    def forward_actor(self, features: torch.Tensor) -> torch.Tensor:
        rows = features.reshape(len(features), self._subcarriers, -1)
        modes = rows[..., self._link_width :].unflatten(-1, (-1, MODE_FEATURES))
        level, shares = self.network(modes, features[:, : self._link_width])
        return torch.column_stack([level, shares.flatten(1)])

    def forward_critic(self, features: torch.Tensor) -> torch.Tensor:
        return self.critic(features[:, : self._link_width])

    def forward(self, features: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        return self.forward_actor(features), self.forward_critic(features)


class LearnedPolicy(ActorCriticPolicy):
    """A policy for PPO or A2C on a `WithMemory` environment. Its `Network` gives the mean action.

    Args:
        *args: those of `ActorCriticPolicy`.
        **kwargs: those of `ActorCriticPolicy`; `log_std_init` is -3 unless given.
    """

    mlp_extractor: Any  # an `_Extractor`

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **{"log_std_init": -3.0, **kwargs, "ortho_init": False})

    def _build_mlp_extractor(self) -> None:
        shape, actions = self.observation_space.shape or (1,), np.prod(self.action_space.shape or 1)
        self.mlp_extractor = _Extractor(shape, int(actions))

    def _build(self, lr_schedule: Any) -> None:
        super()._build(lr_schedule)
        self.action_net = torch.nn.Identity()

    @property
    def network(self) -> Network:
        """The actor."""
        return self.mlp_extractor.network

    def as_agent(self, seat: Seat) -> LearnedAgent:
        """A copy that plays this `seat`, of any size, on its raw observations and without torch."""
        return LearnedAgent(seat, self.network.arrays())
