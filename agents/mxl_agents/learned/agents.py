"""The structured and the flat learned policy, as agents."""

from collections.abc import Mapping

import numpy as np
from gymnasium.spaces import MultiDiscrete
from numpy.typing import ArrayLike

from mxl_agents.agent import Agent, Memory, require_papers_gradient
from mxl_agents.baselines.one_call import OneCallAgent, suits_one_call
from mxl_agents.learned import guided, pricing
from mxl_agents.learned.deciding import decide_priced, decide_selfish, layers_of, play_priced, play_selfish
from mxl_agents.learned.features import View, empty_memory, observe
from mxl_agents.learned.layout import GUIDED
from mxl_agents.learned.network import features_of, flat_outputs, forward, relative_powers, turned
from mxl_gym import Feedback, Seat
from mxl_gym.control import from_spectrum
from mxl_gym.support import Array

OBSERVATION_CLIP = 10.0
_NEEDS = {"exact": "channel", "inferring": "rate", "priced": "prices"}
_NEEDS |= {GUIDED[features]: needs for features, needs in _NEEDS.items()}


class LearnedAgent(OneCallAgent):
    """The agent `learned`: a small network that corrects water-filling on a forecast of the channel.

    Args:
        seat: the connection that it plays, of any size.
        weights: the network's, as from `LearnedPolicy.network.arrays()`.
        features: the network's inputs. "exact" uses the reported channels, "inferring" estimates them from
            any feedback, and "priced" adds a team's prices. With "forecast", "forecast-inferring" and
            "forecast-priced", the network corrects `forecast-water-filling` or `forecast-pricing` instead of
            plain water-filling. It is used only if `weights` is empty, because weights show their own.
    """

    needs = "channel"
    relies_on = (*Agent.relies_on, "feedback_delay_frames")

    def __init__(self, seat: Seat, weights: Mapping[str, Array], features: str = "exact") -> None:
        self.weights, self.features = weights, features_of(weights) if weights else features
        self.needs = _NEEDS[self.features]
        super().__init__(seat)
        if self.features == "inferring":
            require_papers_gradient(seat)
        self._rule = guided.rule_for(seat, self.features) if self.features in GUIDED.values() else None
        is_masked_team = self.needs == "prices" and seat.caps_w is not None
        if rule := self._rule:
            self._constants = rule.tracker.codec, rule.compiled, guided.guide_of(rule)
            self._is_one_call = type(self) is LearnedAgent and suits_one_call(seat) and not is_masked_team

    def start(self, feedback: Feedback) -> Memory:
        """An empty history for each observation in `feedback`."""
        if self._rule:
            return guided.empty_memory(self._rule, feedback)
        return empty_memory(self.seat, feedback, self.features)

    def view_of(self, feedback: Feedback, memory: Memory) -> View:
        """The network's inputs for this `feedback`. It also updates `memory`."""
        if self._rule:
            return guided.observe(self._rule, feedback, memory)
        return observe(self.seat, feedback, memory, self.features)

    def action_for(self, feedback: Feedback, view: View, level: Array, shares: Array) -> Array:
        """The environment's actions, (E, action size), for the network's outputs.

        Args:
            feedback: E decoded observations.
            view: the features that were made of them.
            level: log(total power / nominal power), (E,).
            shares: each eigenmode's part of that power, (E, K, M), at any scale.
        """
        powers_w = relative_powers(level, shares, view.modes) * feedback.nominal_power_w[:, None, None]
        return self._encoded(feedback, powers_w, view.vectors)

    def _encoded(self, feedback: Feedback, powers_w: Array, directions: Array) -> Array:
        if self.needs == "prices":
            covariances = pricing.within_limits(self.seat, powers_w, directions)
        else:
            covariances = from_spectrum(powers_w, directions)
        return self.seat.encode(covariances, feedback.nominal_power_w, check=False)

    def act(self, feedback: Feedback, memory: Memory) -> Array:
        """The actions, (E, action size), for this `feedback`. It also updates `memory`."""
        if self._rule is None:
            return self.decided_action(feedback, self.view_of(feedback, memory))
        decide = decide_priced if self.needs == "prices" else decide_selfish
        decided = decide(layers_of(self.weights), *guided.hear(self._rule, feedback, memory))
        return self._encoded(feedback, *decided)

    def _play(self, memory: Memory, seen: Array) -> Memory:
        play = play_priced if self.needs == "prices" else play_selfish
        constants = *self._constants, layers_of(self.weights)
        actions, rule, policy = play(constants, (memory["rule"], memory["policy"]), seen)
        return {"rule": rule, "policy": policy, "actions": actions}

    def decided_action(self, feedback: Feedback, view: View) -> Array:
        """The actions that the network chooses for this `view` of the `feedback`."""
        level, shares, turn_weights = forward(self.weights, view.modes, view.link)
        if view.turns is not None:
            view = view._replace(vectors=view.vectors @ turned(view.turns, turn_weights))
        return self.action_for(feedback, view, level, shares)


class FlatAgent(Agent):
    """The deterministic actor of a Stable-Baselines3 `MlpPolicy`, with its observation normalisation."""

    relies_on, plays_stations = Agent.SPACE_FIELDS, True

    def __init__(self, seat: Seat, arrays: Mapping[str, Array], activation: str, squashed: bool) -> None:
        super().__init__(seat)
        self._arrays, self._activation, self._squashed = arrays, activation, squashed
        self._is_discrete = isinstance(seat.new_action_space(), MultiDiscrete)

    def predict(
        self,
        observation: ArrayLike,
        state: Memory | None = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
    ) -> tuple[Array, Memory]:
        self.seat.decode(observation)  # refuses what is not an observation of this seat
        arrays = self._arrays
        values = (np.asarray(observation) - arrays["observation_mean"]) / arrays["observation_std"]
        values = flat_outputs(arrays, values.clip(-OBSERVATION_CLIP, OBSERVATION_CLIP), self._activation)
        if self._is_discrete:  # the outputs are each subband's logits
            return values.reshape(*values.shape[:-1], self.seat.subcarriers, -1).argmax(axis=-1), {}
        values = np.tanh(values) if self._squashed else values.clip(-1.0, 1.0)
        return (values * arrays["action_scale"]).astype(np.float32), {}
