"""A Stable-Baselines3 model as a player. It must meet spaces and observations like those of its training."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import Box, Space

from mxl_agents.evaluation.normalisers import holds_raw, normalises, require_among, require_gathered
from mxl_agents.evaluation.players import Offer, Player
from mxl_agents.learned.policy_files import require_meaning
from mxl_agents.support.optional import OUR_VEC_ENV, OWN_SEEDS_MARK, VEC_NORMALIZE
from mxl_gym import Caller, InputError, Seat, Team
from mxl_gym.support import wrapper_layers

_SAME_WRAPPERS = "pass the environment with the wrappers that it was trained behind"
_GIVE_STATISTICS = (
    f"{_SAME_WRAPPERS}, as in VecNormalize.load(path, mxl_agents.make_vec_env()), or name it as "
    "sb3:model.zip,normalize=statistics.pkl"
)


def _takes_actions_of(offered: Space, trained: Space) -> bool:
    """`ClipAction` takes any numbers, and a type's precision changes nothing."""
    if not (isinstance(offered, Box) and isinstance(trained, Box) and offered.shape == trained.shape):
        return offered == trained
    return not offered.is_bounded() or np.allclose([offered.low, offered.high], [trained.low, trained.high])


class _Normalised(NamedTuple):
    """A model behind the VecNormalize that it was trained with."""

    model: Any
    statistics: Any
    batched: bool = True

    def predict(self, observation: Any, **keywords: Any) -> Any:
        return self.model.predict(self.statistics.normalize_obs(observation), **keywords)


class _AmongOthers:
    """It is seated at its first observations, and anew for each episode, since it may be in training."""

    batched = True

    def __init__(self, player: Player, seat: Seat) -> None:
        self._player, self._seat = player, seat
        self._caller: Caller | None = None

    def predict(self, observation: Any, episode_start: Any) -> Any:
        if self._caller is None or episode_start.all():
            self._caller = Caller(self._player.seated(Offer(self._seat, observation)))
        return self._caller.call(observation, episode_start)


class ModelPlayer(Player):
    """A model, or its bare policy, which knows less of its past."""

    has_memory, reads_opening = False, True

    def _past(self, name: str) -> Any:
        return getattr(self.agent, name, None)

    @property
    def _training_env(self) -> Any:
        """The one that it has trained in, if it still holds that. `load(path, env)` discards `_last_obs`."""
        return None if self._past("_last_obs") is None else self.agent.env

    @property
    def _held(self) -> Any:
        """The VecNormalize that it holds, if that scales observations."""
        held = self._past("_vec_normalize_env")
        return held if held is not None and held.norm_obs else None

    def trained_seeds(self) -> set[int]:
        """Stable-Baselines3 starts environment i on seed + i. No seed gives the episodes that follow."""
        model, env = self.agent, self._training_env
        if not self._past("num_timesteps") or getattr(model.action_space, OWN_SEEDS_MARK, False):
            return set()
        if env is not None and OUR_VEC_ENV.has_instance(env.unwrapped):
            return set()
        if model.seed is not None:
            return set(range(model.seed, model.seed + len(model._last_episode_starts)))
        # The environment may have been seeded by itself, and no evaluation resets one of several members.
        if env is not None and env.num_envs > 1:
            with suppress(AttributeError, OSError, EOFError):  # of another kind, or closed
                return set(env.get_attr("np_random_seed"))
        return set()

    def among_others(self, seat: Seat) -> Any:
        return _AmongOthers(self, seat)

    def _plays_one_of(self, team: Team, offer: Offer) -> bool:
        shapes: list[Any] = [(team.action_size,)]
        if offer.action_space is not None:  # which a wrapper may change
            shapes.append(offer.action_space.shape)
        is_for_team = self.agent.action_space.shape in shapes and not self._as_agent
        return len(team.seats) > 1 and not is_for_team

    @property
    def _as_agent(self) -> Any:
        """That method of a `LearnedPolicy`, and otherwise None."""
        return getattr(getattr(self.agent, "policy", self.agent), "as_agent", None)

    def _fitted(self, offer: Offer) -> Any:
        seat, opening, held = offer.seat, offer.opening, self._held
        if (
            self._as_agent
            and isinstance(seat, Seat)
            and isinstance(opening, np.ndarray)
            and seat.gave(opening)
        ):
            return self._without_memory_wrapper(seat)
        self._require_spaces(offer)
        self._require_own_statistics(offer)
        if held is None:
            self._require_like_training(offer)
        if held is None or any(map(VEC_NORMALIZE.has_instance, offer.normalisers)):
            return self.agent
        # Its statistics are applied here, so they must meet what they met in training.
        last_inputs = getattr(held, "old_obs", 0)  # which are zero until its first reset
        was_given_raw = not np.any(last_inputs) or holds_raw(last_inputs, seat)
        is_outermost = held.observation_space.shape == self.agent.observation_space.shape
        if is_outermost and was_given_raw == holds_raw(opening, seat, offer.is_batched):
            return _Normalised(self.agent, held)
        if (
            is_outermost
            and was_given_raw
            and holds_raw(held.unnormalize_obs(opening), seat, offer.is_batched)
        ):
            return self.agent  # the user's own wrapper has applied them
        raise InputError(f"the model's VecNormalize met other observations in training; {_SAME_WRAPPERS}")

    def _without_memory_wrapper(self, seat: Seat) -> Any:
        """A `LearnedPolicy` on raw observations makes its own features."""
        if self._held:
            raise InputError(f"the model was trained on normalised features; {_SAME_WRAPPERS}")
        self._require_no_lost_statistics(seat)
        try:
            return self._as_agent(seat)
        except InputError as error:
            raise InputError(f"the model {error}") from None

    def _require_spaces(self, offer: Offer) -> None:
        """An environment marks its spaces with what they mean, and a model keeps its spaces."""
        model, seats = self.agent, offer.seat.seats
        base = getattr(self._past("env"), "unwrapped", None)  # in case that its wrappers replaced both spaces
        holders = [model, getattr(getattr(base, "envs", [base])[0], "unwrapped", None)]
        spaces: list[Any] = [
            getattr(holder, name, None)
            for holder in holders
            for name in ("action_space", "observation_space")
        ]
        meanings: list[dict[str, Any]] = next(
            (space.mxl_gym_seats for space in spaces if hasattr(space, "mxl_gym_seats")), []
        )
        if meanings and len(meanings) != len(seats):
            raise InputError(
                f"the agent was made for a team of {len(meanings)}, but it would play {len(seats)}"
            )
        for meaning, seat in zip(meanings, seats, strict=False):
            require_meaning(meaning, seat)

        if (trained := model.observation_space.shape) and isinstance(offer.opening, np.ndarray):
            shape = offer.opening.shape[1:] if offer.is_batched else offer.opening.shape
            if shape != trained:
                raise InputError(
                    f"the model takes observations of shape {trained}, and the environment's have shape "
                    f"{shape}; use the settings that it was trained with, and {_SAME_WRAPPERS}"
                )
        actions = offer.seat.new_action_space() if offer.action_space is None else offer.action_space
        if not _takes_actions_of(actions, model.action_space):
            raise InputError(f"the model's actions are {model.action_space}, not {actions}; {_SAME_WRAPPERS}")

    def _require_own_statistics(self, offer: Offer) -> None:
        """Refuse new statistics, and foreign ones while it holds its own."""
        env, steps = self._training_env, self._past("num_timesteps")
        trained_in = [] if env is None else [env, *getattr(env.unwrapped, "envs", ())]
        owns = [layer for one in trained_in for layer in wrapper_layers(one) if normalises(layer)]
        # Half of what one environment's statistics saw in its training. `load` may replace `n_envs`.
        least_count = 2 if steps is None else steps / np.size(self.agent._last_episode_starts) / 2
        if self._held and not owns:  # it came with `load(path, env)`
            require_gathered(self._held, least_count)
            if steps and self.agent._last_original_obs is None:
                raise InputError(
                    "the model was trained without VecNormalize; load it without these statistics"
                )
            owns = [self._held]
        for given in offer.normalisers:
            if owns:
                require_among(owns, given)
            else:
                require_gathered(given, least_count)

    def _require_like_training(self, offer: Offer) -> None:
        """Refuse missing statistics, and needless ones. A saved model keeps its last observation."""
        seat, last_seen = offer.seat, self._past("_last_obs")
        was_raw = None if last_seen is None else holds_raw(last_seen, seat)
        if was_raw and offer.normalisers:
            raise InputError(
                f"the model was trained on raw observations, and {type(offer.normalisers[0]).__name__} "
                f"normalises them here; {_SAME_WRAPPERS}"
            )
        if was_raw or offer.normalisers or not holds_raw(offer.opening, seat, offer.is_batched):
            return
        trained, ours = self.agent.observation_space, seat.new_observation_space()
        if was_raw is False or (trained.shape == ours.shape and not np.allclose(trained.high, ours.high)):
            raise InputError(
                "the model was trained on normalised or otherwise changed observations, and this environment "
                f"gives raw ones; {_GIVE_STATISTICS}"
            )
        self._require_no_lost_statistics(seat)

    def _require_no_lost_statistics(self, seat: Seat | Team) -> None:
        """A model keeps an observation from before its VecNormalize, however it is loaded."""
        model, kept = self.agent, self._past("_last_original_obs")
        if kept is None or model.get_vec_normalize_env() is not None:
            return
        # SAC and TD3 keep one without a VecNormalize too. It is then the one before their last step.
        frames = seat.seats[0].episode_frames
        if (
            hasattr(model, "replay_buffer_class")
            and frames
            and isinstance(kept, np.ndarray)
            and seat.gave(kept)
        ):
            steps = model.num_timesteps // len(kept)
            if (int(seat.decode(kept[0]).frames) + 1 - steps) % frames == 0:
                return
        raise InputError(
            "the model may have been trained behind VecNormalize, and lacks its statistics; "
            f"{_GIVE_STATISTICS}; if it needs none, give model.policy"
        )
