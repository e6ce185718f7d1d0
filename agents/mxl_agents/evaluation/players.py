"""A made agent as the play loop knows it, and the checks that it fits its seat."""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from gymnasium.spaces import Space

from mxl_agents.agent import Agent, Policy
from mxl_agents.evaluation.normalisers import require_gathered
from mxl_agents.team import Member, TeamAgent
from mxl_gym import Caller, InputError, Seat, Team, Utility, own_copy
from mxl_gym.support import Array

_CHECKED_CALLS = 3
_HAS_MEMORY = (
    "the module is recurrent, and its memory would outlast an episode; give it a method "
    "predict(observation, state, episode_start) that returns the action and the next state"
)


class OtherSeat(InputError):
    """An agent that was made for a connection whose observations or actions mean something else."""


def same_value(ours: Any, theirs: Any, seat: Seat) -> bool:
    if isinstance(ours, Utility) and isinstance(theirs, Utility):  # equal functions may be separate objects
        rates_nats = np.linspace(0.0, 4.0 * seat.target_nats, 33)
        return np.allclose(ours(rates_nats), theirs(rates_nats), rtol=1e-9, atol=0.0)
    if isinstance(ours, float) and isinstance(theirs, float):
        return bool(np.isclose(ours, theirs, rtol=1e-9, atol=0.0))
    return bool(ours == theirs)


def require_fit(agent: Policy, seat: Seat | Team) -> None:
    """Refuse an agent that would misread these observations, or whose actions would be misread."""
    made_for = getattr(agent, "seat", None)
    if not isinstance(made_for, Seat | Team):
        return
    fields = getattr(agent, "relies_on", Agent.relies_on)
    ours, theirs = made_for.seats, seat.seats
    if isinstance(made_for, Seat):  # in a team, it takes every seat
        ours *= len(theirs)
    if len(ours) != len(theirs):
        raise OtherSeat(f"the agent was made for a team of {len(ours)}, but it would play {len(theirs)}")
    for one, other in zip(ours, theirs, strict=True):
        _require_same(one, other, fields)


def _require_same(made_for: Seat, seat: Seat, fields: Sequence[str]) -> None:
    differing = [
        name
        for name in dict.fromkeys(
            (*fields, *seat.SPACE_FIELDS[len(Seat.SPACE_FIELDS) :], "gradient_of", "task_entries")
        )
        if not same_value(getattr(made_for, name, None), getattr(seat, name, None), seat)
    ]
    if differing:
        theirs, ours = (
            ", ".join(f"{name}={_value_text(getattr(one, name, None))}" for name in differing)
            for one in (made_for, seat)
        )
        raise OtherSeat(
            f"the agent was made for connection {made_for.index} with {theirs}, but it would play connection "
            f"{seat.index} with {ours}; make it for this environment and connection"
        )


def _value_text(value: object) -> str:
    if isinstance(value, Utility):
        return "a Utility"
    return f"{value:.6g}" if isinstance(value, float) else repr(value)


class Offer(NamedTuple):
    """What an agent meets in its seat."""

    seat: Seat | Team
    opening: Any  # its first observations
    is_batched: bool = True  # whether they have a first axis of rows
    action_space: Space | None = None  # where wrappers may have changed the seat's
    normalisers: Sequence[Any] = ()  # the wrappers that scale its observations by running statistics
    episode_frames: int = 0


def own_offers(team: Team, offer: Offer) -> list[Offer]:
    """What each connection meets, where agents for one play a team."""
    if not (isinstance(offer.opening, np.ndarray) and team.gave(offer.opening)):
        raise InputError("the agent plays one connection, and a wrapper has changed the team's observations")
    openings = team.split_observation(offer.opening)
    return [Offer(seat, openings[seat.index], offer.is_batched) for seat in team.seats]


class Player:
    """Any object with `predict`, with all that evaluation needs to know of it."""

    has_memory = True  # so each connection of a team needs a copy
    reads_opening = False  # `seated` looks at the first observations

    def __init__(self, agent: Any) -> None:
        self.agent, self.kind, self.batched = agent, type(agent), Caller(agent).batched
        self.is_native = isinstance(agent, Agent)  # a wrapper would garble its formats
        self.is_thread_safe = self.is_native and agent.is_built_in
        # Two with an equal one play alike.
        self.rule = getattr(agent, "fixed_rule", None) if self.is_thread_safe else None
        seat = getattr(agent, "seat", None)
        self.connection = seat.index if isinstance(seat, Seat) else None  # the one that it was made for

    def copy(self) -> Self:
        """With a memory of its own."""
        player = copy.copy(self)
        player.agent = own_copy(self.agent)
        return player

    def trained_seeds(self) -> set[int]:
        """Those whose episodes it has seen."""
        return set()

    def rehearse(self, controller: Seat | Team) -> None:
        """Decide once on an opening that is made up, so that its kernels are compiled before any episode."""
        # Only the clock is 1.
        openings = [np.eye(1, seat.observation_size, dtype=np.float32) for seat in controller.seats]
        self.agent.predict(np.concatenate(openings, axis=1))

    def seated(self, offer: Offer) -> Any:
        """The agent as it must be called here, if it fits."""
        if isinstance(team := offer.seat, Team) and self._plays_one_of(team, offer):
            offers = own_offers(team, offer)
            return TeamAgent(team, lambda seat: self.copy().seated(offers[seat.index]), not self.has_memory)
        return self._fitted(offer)

    def among_others(self, seat: Seat) -> Any:
        """As `seated`, for one of an environment's `others`."""
        try:
            require_fit(self.agent, seat)
        except OtherSeat as error:
            raise OtherSeat(f"others: {error}, by giving its name or a function (env, number)") from None
        return self.agent

    def _plays_one_of(self, team: Team, offer: Offer) -> bool:
        return self.connection is not None

    def _fitted(self, offer: Offer) -> Any:
        for normaliser in offer.normalisers:  # which must have seen an episode at least
            require_gathered(normaliser, offer.episode_frames)
        require_fit(self.agent, offer.seat)
        return self.agent


class TeamPlayer(Player):
    """A `TeamAgent`, with a player for each of its members."""

    def __init__(self, agent: TeamAgent, members: list[Player]) -> None:
        super().__init__(agent)
        self._members, self.kind, self.is_native = members, members[0].kind, True
        self.is_thread_safe = type(agent) is TeamAgent and all(member.is_thread_safe for member in members)

    def trained_seeds(self) -> set[int]:
        return {seed for member in self._members for seed in member.trained_seeds()}

    def _fitted(self, offer: Offer) -> Any:
        agent = super()._fitted(offer)
        if isinstance(offer.seat, Team) and any(member.reads_opening for member in self._members):
            offers, agent = own_offers(offer.seat, offer), copy.copy(agent)
            agent.members = [
                Member(indices, Caller(player.seated(offers[indices[0]])))
                for (indices, _), player in zip(agent.members, self._members, strict=True)
            ]
        return agent


class ModuleAgent:
    """It calls the module on a batch in evaluation mode, and leaves it in the mode that it was in."""

    batched = True

    def __init__(self, module: Any) -> None:
        import torch

        if any(isinstance(part, torch.nn.RNNBase | torch.nn.RNNCellBase) for part in module.modules()):
            raise InputError(_HAS_MEMORY)
        self._module, self._calls = module, 0

    def _actions(self, inputs: Any) -> Any:
        """The first calls are made twice, on the same random numbers: only a memory can set them apart."""
        import torch

        self._calls += 1
        if self._calls > _CHECKED_CALLS:
            return self._module(inputs)
        with torch.random.fork_rng([inputs.device] if inputs.is_cuda else []):
            first = self._module(inputs.clone())
            if not isinstance(first, torch.Tensor):
                raise InputError(f"the module must return a tensor of actions, not {type(first).__name__}")
            first = first.clone()
        actions = self._module(inputs)
        if not torch.allclose(first, actions, atol=1e-6, equal_nan=True):
            raise InputError(_HAS_MEMORY)
        return actions

    def predict(self, observations: Array) -> Array:
        import torch

        given, module = torch.tensor(observations), self._module
        weights = next((own for own in module.parameters() if own.is_floating_point()), given)
        modes = {part: part.training for part in module.modules()}
        try:
            with torch.no_grad():
                module.eval()
                actions = self._actions(torch.atleast_2d(given).to(weights))
        finally:
            for part, is_training in modes.items():
                part.training = is_training
        return (actions if given.ndim > 1 else actions[0]).numpy(force=True)
