"""One way to call every kind of agent, and the checks that it fits its seat."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from mxl_agents.agent import Agent, Policy
from mxl_agents.evaluation.normalisers import require_gathered
from mxl_agents.evaluation.sb3_checks import Offer, is_sb3_model, normaliser_for, on_raw_observations
from mxl_agents.evaluation.stages import Stage
from mxl_agents.team import Member, TeamAgent
from mxl_gym import Caller, InputError, Seat, Team, Utility, own_copy


class OtherSeat(InputError):
    """An agent that was made for a connection whose observations or actions mean something else."""


def takes_batches(agent: Policy) -> bool:
    """Whether `predict` takes the observations of many episodes at once."""
    return bool(getattr(agent, "batched", False)) or is_sb3_model(agent)


def own_seat(agent: Policy) -> Seat | None:
    """The seat that an agent was made for, if it says."""
    seat = getattr(agent, "seat", None)
    return seat if isinstance(seat, Seat) else None


def same_value(ours: Any, theirs: Any, seat: Seat) -> bool:
    if isinstance(ours, Utility) and isinstance(theirs, Utility):  # equal functions may be separate objects
        rates_nats = np.linspace(0.0, 4.0 * seat.target_nats, 33)
        return np.allclose(ours(rates_nats), theirs(rates_nats), rtol=1e-9, atol=0.0)
    if isinstance(ours, float):
        return bool(np.isclose(ours, theirs, rtol=1e-9, atol=0.0))
    return bool(ours == theirs)


def require_fit(agent: Policy, seat: Seat | Team) -> None:
    """Refuse an agent that would misread these observations, or whose actions would be misread."""
    made_for = getattr(agent, "seat", None)
    if not isinstance(made_for, Seat | Team):
        return
    fields = getattr(agent, "relies_on", Agent.relies_on)
    ours, theirs = (one.seats if isinstance(one, Team) else [one] for one in (made_for, seat))
    if isinstance(made_for, Seat):  # in a team, it takes every seat
        ours *= len(theirs)
    if len(ours) != len(theirs):
        raise OtherSeat(f"the agent was made for a team of {len(ours)}, but it would play {len(theirs)}")
    for one, other in zip(ours, theirs, strict=True):
        _require_same(one, other, fields)


def _require_same(made_for: Seat, seat: Seat, fields: Sequence[str]) -> None:
    if (made_for.queue is None) != (seat.queue is None):
        theirs, ours = ("with" if one.queue else "without" for one in (made_for, seat))
        raise OtherSeat(
            f"the agent was made for a connection {theirs} a queue, but it would play one {ours}; "
            "make it for this environment and connection"
        )
    differing = [
        name
        for name in (*fields, "gradient_of")
        if not same_value(getattr(made_for, name), getattr(seat, name), seat)
    ]
    if differing:
        theirs, ours = (
            ", ".join(f"{name}={_value_text(getattr(one, name))}" for name in differing)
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


def _first_row(observations: Any) -> Any:
    if isinstance(observations, Mapping):
        return {name: _first_row(part) for name, part in observations.items()}
    return tuple(map(_first_row, observations)) if isinstance(observations, tuple) else observations[0]


class _Normalised:
    """A model behind the statistics that it was trained with."""

    batched = True

    def __init__(self, model: Any, normalise: Callable[[Any], Any]) -> None:
        self._model, self._normalise = model, normalise

    def predict(self, observation: Any, **keywords: Any) -> Any:
        return self._model.predict(self._normalise(observation), **keywords)


def _plays_one_connection(agent: Policy, team: Team) -> bool:
    if not is_sb3_model(agent):
        return own_seat(agent) is not None
    shape = getattr(getattr(agent, "action_space", None), "shape", None)
    return len(team.seats) > 1 and (
        shape != (team.action_size,) or hasattr(getattr(agent, "policy", agent), "as_agent")
    )


def _own_offers(team: Team, offer: Offer) -> list[Offer]:
    """What each connection meets, where agents for one play a team."""
    if not (isinstance(offer.opening, np.ndarray) and team.gave(offer.opening)):
        raise InputError("the agent plays one connection, and a wrapper has changed the team's observations")
    openings = team.split_observation(offer.opening)
    return [Offer(seat, openings[seat.index], offer.is_batched) for seat in team.seats]


def _seated(agent: Policy, offer: Offer) -> Policy:
    """The agent as it must be called here, if it fits."""
    seat = offer.seat
    if isinstance(seat, Team) and _plays_one_connection(agent, seat):
        offers = _own_offers(seat, offer)
        return TeamAgent(seat, lambda own: _seated(own_copy(agent), offers[own.index]), is_sb3_model(agent))
    agent = on_raw_observations(agent, seat, offer.opening) if isinstance(seat, Seat) else agent
    require_fit(agent, seat)
    if isinstance(agent, TeamAgent) and any(is_sb3_model(one.caller.agent) for one in agent.members):
        assert isinstance(seat, Team)
        offers, agent = _own_offers(seat, offer), copy.copy(agent)
        agent.members = [
            Member(indices, Caller(_seated(caller.agent, offers[indices[0]])))
            for indices, caller in agent.members
        ]
    normalise = normaliser_for(agent, offer) if is_sb3_model(agent) else None
    return _Normalised(agent, normalise) if normalise else agent


class _ModelAmongOthers:
    """It is seated at its first observations, and anew for each episode, since it may be in training."""

    batched = True

    def __init__(self, model: Any, seat: Seat) -> None:
        self._model, self._seat = model, seat
        self._caller: Caller | None = None

    def predict(self, observation: Any, episode_start: Any) -> Any:
        if self._caller is None or episode_start.all():
            self._caller = Caller(_seated(self._model, Offer(self._seat, observation)))
        return self._caller.call(observation, episode_start)


def seated_among_others(agent: Policy, seat: Seat) -> Any:
    """One of an environment's `others`, with the checks that `evaluate` makes of its own agent."""
    if is_sb3_model(agent):
        return _ModelAmongOthers(agent, seat)
    try:
        require_fit(agent, seat)
    except OtherSeat as error:
        raise OtherSeat(f"others: {error}, by giving its name or a function (env, number)") from None
    return agent


class SeatedAgent:
    """Calls an agent's `predict` through one batch of episodes.

    Args:
        agent: any object with `predict`.
        stage: where it plays.
        place: its index among the stage's agents.
        seeds: of the stage's rows.
        opening: its first observations.
    """

    def __init__(self, agent: Policy, stage: Stage, place: int, seeds: Sequence[int], opening: Any) -> None:
        offer = Offer(
            stage.controller(place), opening, stage.batched, stage.action_space(place), stage.normalisers
        )
        for normaliser in () if is_sb3_model(agent) else stage.normalisers:
            require_gathered(normaliser, stage.episode_frames)
        self._caller = Caller(_seated(agent, offer))
        # An agent that takes one observation plays the first row, and the others copy it.
        self._copies = len(seeds) if stage.batched and not self._caller.batched else 0
        self._starts = np.ones(1 if self._copies else len(seeds), bool)
        if isinstance(self._caller.agent, Agent | TeamAgent):
            self._caller.reseed(seeds[: len(self._starts)])

    def __call__(self, observations: Any) -> Any:
        actions = self._caller.call(_first_row(observations) if self._copies else observations, self._starts)
        self._starts = np.zeros_like(self._starts)
        return np.array([actions] * self._copies) if self._copies else actions
