"""The policies that correct a classical rule, and those of earlier formats."""

import copy

import gymnasium as gym
import numpy as np
import pytest
import torch
from scipy.stats import unitary_group

import mxl_agents
from helpers import ID, QUEUE_ID, TEAM_ID, make, play, rayleigh
from mxl_agents.evaluation.arenas import task_arena
from mxl_agents.evaluation.entrants import player_of
from mxl_agents.evaluation.loop import play as play_loop
from mxl_agents.learned.layout import LINK_COLUMN, LINK_WIDTHS, MODE_COLUMN, MODE_FEATURES, TURNS
from mxl_agents.learned.network import flat_outputs, initial_weights
from mxl_agents.learned.policy_files import StoredPolicy
from mxl_agents.learned.queueing import QueueAgent
from mxl_agents.suite import algorithms, suite_of
from mxl_agents.team import for_task
from mxl_agents.training import direct
from mxl_agents.training.queue_envs import QueueTrainingEnv, _Group
from mxl_agents.training.trainer import Job
from mxl_gym import build_world, world_of

TEAM = {"connections": 3, "subcarriers": 3, "target_nats": 9.0}
SINGLE_RULE = "forecast-water-filling:margin=-0.1,smoothing=0.8,linearity=0,correction=0"
TEAM_RULE = (
    "forecast-pricing:margin=-0.5,trend=0.9,weight=0.9,opening=0.06,smoothing=0.3,"
    "ease=1.25,spill=0.3,relief=0.5"
)


def numpy_decision(agent, feedback, memory):
    view = agent.view_of(feedback, memory)
    if isinstance(agent, QueueAgent):
        corrections = flat_outputs(agent.weights, view.features, "tanh")[:, 0]
        return agent.action_for(feedback, memory, view, agent.level_w(feedback, view, corrections))
    return agent.decided_action(feedback, view)


@pytest.mark.parametrize(
    ("name", "env_id", "settings"),
    [
        ("learned", ID, {}),
        ("learned", ID, {"scenario": "masked", "utility": "log"}),
        ("learned", ID, {"scenario": "noisy", "feedback_delay_frames": 2}),
        ("learned", ID, {"subcarriers": 1, "tx_antennas": 3}),
        ("learned-team", ID, {"feedback": "prices"}),
        (
            "learned-team",
            ID,
            {"feedback": "prices", "scenario": "masked", "tx_antennas": 3, "utility": "log"},
        ),
        ("learned-queue", QUEUE_ID, {}),
        ("learned-queue", QUEUE_ID, {"scenario": "masked", "feedback_delay_frames": 2, "traffic": "bursty"}),
    ],
)
def test_the_compiled_decision_is_that_of_the_network_that_training_uses(name, env_id, settings):
    envs = gym.make_vec(
        env_id, 11, episode_frames=12, **settings
    )  # more than pass through the network at once
    agent, observations, memory = mxl_agents.make(name, envs), envs.reset(seed=0)[0], {}
    for _ in range(12):
        feedback = agent.seat.decode(observations)
        memory = agent.recall(feedback, memory)
        expected = numpy_decision(agent, feedback, memory)
        np.testing.assert_allclose(agent.predict(observations)[0], expected, atol=1e-5)
        observations = envs.step(expected)[0]


def test_the_turns_are_the_past_in_the_basis_of_the_forecast():
    envs = gym.make_vec(ID, 2, feedback="prices", speed_kmh=30, tx_antennas=3, rx_antennas=3)
    agent, observations, memory, heard = mxl_agents.make("learned-team", envs), envs.reset(seed=0)[0], {}, []
    for _ in range(5):
        heard.append(feedback := agent.seat.decode(observations))
        memory = agent.recall(feedback, memory)
        view = agent.view_of(feedback, memory)
        observations = envs.step(agent.decided_action(feedback, view))[0]

    share_w, basis = feedback.nominal_power_w[:, None, None, None] / agent.seat.dimensions, view.vectors
    level = np.minimum(*(view.link[:, LINK_COLUMN[name], None, None, None] for name in ("need", "ceiling")))
    snrs = np.expm1(3.0 * view.modes[..., MODE_COLUMN["strength"]]) + 0.05
    inverse = np.linalg.inv(basis)
    sources = {  # each with its floor, and what the forecast has on its diagonal
        1: (basis.conj().mT @ (share_w * heard[-2].gram) @ basis, 0.05, snrs),
        3: (basis.conj().mT @ (share_w * np.mean([one.gram for one in heard[1:]], 0)) @ basis, 0.05, snrs),
        6: (basis.conj().mT @ heard[-3].metric @ basis, 1e-6, np.ones_like(snrs)),
        8: (
            inverse @ feedback.covariance @ inverse.conj().mT / (share_w * np.exp(level)),
            0.1,
            view.modes[..., MODE_COLUMN["share"]] + 0.1,
        ),
    }
    for place, (past, floor, usual) in sources.items():
        turns = past * (1 - np.eye(3)) / (usual[..., :, None] + usual[..., None, :])
        turns /= 1 + np.abs(turns)
        changes = np.arcsinh(3 * np.log((np.einsum("...ii->...i", past).real + floor) / usual))
        columns = view.modes[..., MODE_FEATURES + place :: TURNS]
        np.testing.assert_allclose(view.turns[:, :, 1 + place], turns, atol=1e-4)
        np.testing.assert_allclose(columns[..., 0], changes, atol=1e-4)
        np.testing.assert_allclose(columns[..., 1], 3 * np.sqrt(np.abs(turns).sum(-2)), atol=1e-3)


@pytest.mark.parametrize(
    ("name", "env_id", "settings"),
    [
        ("learned", ID, {"scenario": "estimated"}),
        ("learned-team", ID, {"feedback": "prices"}),
        ("forecast-pricing:patience=0.3", ID, {"feedback": "prices"}),
        ("learned-queue", QUEUE_ID, {}),
    ],
)
def test_a_memory_that_was_handed_out_is_never_edited(name, env_id, settings):
    env = gym.make(env_id, **settings)
    agent, observation = mxl_agents.make(name, env), env.reset(seed=0)[0]
    handed_out = []
    for _ in range(4):
        action, memory = agent.predict(observation)
        handed_out.append((memory, copy.deepcopy(memory)))
        observation = env.step(action)[0]
    for memory, as_it_was in handed_out:
        np.testing.assert_equal(memory, as_it_was)


def test_no_two_kinds_of_features_have_one_width():
    assert len(set(LINK_WIDTHS.values())) == len(LINK_WIDTHS)


@pytest.mark.parametrize(
    ("env_id", "settings", "rule"),
    [
        (ID, {}, SINGLE_RULE),
        (ID, {"scenario": "masked", "feedback_delay_frames": 2}, SINGLE_RULE),
        (ID, {"scenario": "estimated"}, SINGLE_RULE),
        (TEAM_ID, TEAM, TEAM_RULE),
        (QUEUE_ID, {}, "opportunistic:weight=0.11,steepness=0.7,sensitivity=0.4,drain=1,margin=0"),
    ],
)
def test_a_network_whose_outputs_are_zero_plays_its_rule(env_id, settings, rule):
    env = gym.make(env_id, episode_frames=12, **settings)

    def silenced(seat):
        agent = suite_of(world_of(env)).training.untrained(seat)
        for name, weight in agent.weights.items():
            weight *= "_out_" not in name
        return agent

    agents = for_task(world_of(env), silenced, is_central=False), mxl_agents.make(rule, env)
    ours, theirs = (play(env, 4, agent=agent)["covariance"] for agent in agents)
    # Before any report, the rule hands on the power that a mask cuts off, and the network does not.
    first = 1 + settings["feedback_delay_frames"] if settings.get("scenario") == "masked" else 0
    np.testing.assert_allclose(ours[first:], theirs[first:], atol=1e-3 * np.abs(theirs).max())


def test_the_team_policy_turns_its_modes_alike_in_any_antenna_basis():
    strengths = np.where(np.eye(2), 6.0, 3.0)[..., None, None, None]
    links = strengths * (
        rayleigh(1, 2, 2, 3, 2, 2) + 0.1 * rayleigh(10, 2, 2, 3, 2, 2, seed=1).cumsum(axis=0)
    )
    axes = "time,receiver,transmitter,subcarrier,rx,tx"
    left, right = (unitary_group.rvs(2, random_state=seed) for seed in (0, 1))
    plain, turned = (
        play(env, agent=mxl_agents.make("learned-team", env))["covariance"]
        for env in (
            gym.make(TEAM_ID, trace=trace, axes=axes, target_nats=6.0)
            for trace in (links, left @ links @ right)
        )
    )
    np.testing.assert_allclose(turned, right.conj().T @ plain @ right, atol=5e-3 * np.abs(plain).max())


@pytest.mark.parametrize(
    ("delay", "settings"),
    [
        (0, {}),
        (2, {"feedback_delay_frames": 2}),
        (0, {"episode_settings": {"feedback_delay_frames": [0, 0, 0, 0, 0, 4]}}),
        (3, {"episode_settings": {"feedback_delay_frames": [0, 0, 3, 3, 3, 3]}}),
    ],
)
def test_a_team_trains_on_what_it_played_and_on_the_price_of_that_same_frame(delay, settings, monkeypatch):
    world, seen = build_world(task="team", episode_frames=6, **settings, **TEAM), []
    trainer = direct.trainer(
        Job(
            [world],
            algorithms()["learned-team"].recipe,
            10,
            np.random.SeedSequence(0),
            features="forecast-priced",
        )
    )
    trainer.lessons._network.weights["mode_out_weight"].data *= 50  # so that it turns
    monkeypatch.setattr("mxl_agents.training.direct.episode_seeds", lambda *_: [4])
    trainer.lessons._collect(world)
    ((_, replay),) = trainer.lessons._replays.values()
    frames = {name: values[: replay.added] for name, values in replay._arrays.items()}
    modes, link = (torch.tensor(frames[name]).float() for name in ("modes", "link"))
    covariances = (
        trainer.lessons._covariances(trainer.lessons._network.decide(modes, link), modes, frames)
        .detach()
        .numpy()
    )

    arena, agent = task_arena(world), for_task(world, trainer.policy().agent, is_central=False)
    step = arena.step
    monkeypatch.setattr(arena, "step", lambda actions: seen.append(step(actions)) or seen[-1])
    played = [frame.infos for frame in play_loop([player_of(agent)], arena, [4])]
    assert replay.added == 3 * (5 - delay)
    for row, own in enumerate(covariances * frames["nominal_power_w"][:, None, None, None]):
        frame, u = divmod(row, 3)
        truth, reported = (
            played[frame][u],
            arena.team.decode(seen[frame + delay].observations[0]).connections[u],
        )
        channel = frames["channel"][row]
        rate_nats = np.linalg.slogdet(np.eye(2) + channel @ own @ channel.conj().mT)[1].sum()
        cost_w = np.einsum("kij,kji->", reported.metric[0], truth["covariance"][0]).real
        assert rate_nats == pytest.approx(truth["rate_nats"][0], rel=0.01)
        assert np.einsum("kij,kji->", frames["metric"][row], own).real == pytest.approx(cost_w, rel=0.02)


def test_a_team_pairs_each_row_of_a_batch_with_the_price_of_its_own_delay(monkeypatch):
    drawn = {"feedback_delay_frames": [0, 3, [1, 2, 0]]}
    world = build_world(task="team", episode_frames=8, episode_settings=drawn, **TEAM)
    job = Job(
        [world],
        algorithms()["learned-team"].recipe,
        10,
        np.random.SeedSequence(0),
        features="forecast-priced",
    )

    def prices(*batches):
        torch.manual_seed(0)
        lessons = direct.trainer(job).lessons
        for seeds in batches:
            monkeypatch.setattr("mxl_agents.training.direct.episode_seeds", lambda *_, own=seeds: own)
            lessons._collect(world)
        ((_, replay),) = lessons._replays.values()
        channels, metrics = (replay._arrays[name][: replay.added] for name in ("channel", "metric"))
        return np.sort(np.linalg.norm(channels, axis=(2, 3)).sum(1) * np.einsum("bkii->b", metrics).real)

    seeds = list(range(8))
    assert (
        len(
            {
                str(own)
                for own in mxl_agents.evaluate("uniform", world, seeds).drawn_settings[
                    "feedback_delay_frames"
                ]
            }
        )
        == 3
    )
    np.testing.assert_allclose(prices(seeds), prices(*([seed] for seed in seeds)), rtol=1e-3)


@pytest.mark.parametrize("settings", [{"load": [0.2, 0.9]}, {"traffic": ["poisson", "bursty"]}])
def test_the_queues_training_takes_no_drawn_setting_for_luck(settings):
    """A watt more of level is charged with the surprise about the episode's own load, if that is Poisson."""
    ((name, values),) = settings.items()
    world, seeds = build_world(task="queue", episode_settings=settings), list(range(16))
    group = _Group(world, seeds, gamma=0.99, guided=True)
    group.reset()
    info = {"arrived_nats": np.full(16, 3.0), "target_nats": np.full(16, 2.0), "max_power_w": np.ones(16)}
    found = group._luck_w(info, np.full(16, 2.0)) - group._luck_w(info, np.ones(16))
    drawn = [own[name] for own in group._envs.drawn_settings]
    assert set(drawn) == set(values)
    expected = {0.2: -2.6, 0.9: -1.2, "poisson": -1.8, "bursty": 0.0}  # minus (3 nats - 2 nats x load)
    np.testing.assert_allclose(found, [expected[value] for value in drawn], atol=1e-12)


def test_the_queues_training_charges_what_is_left_in_the_last_frame():
    def last_rewards(correction):
        envs = QueueTrainingEnv(
            [build_world(task="queue", episode_frames=8)],
            list(range(64)),
            algorithms()["learned-queue"].recipe,
        )
        envs.reset()
        for _ in range(7):
            envs.step(np.zeros((64, 1)))
        return envs.step(np.full((64, 1), correction))[1]

    assert last_rewards(0.0).mean() > last_rewards(-3.0).mean() + 0.1


def earlier_policy(features):
    """Random weights of formats 1 and 2, large enough for every feature to show."""
    rng = np.random.default_rng(0)
    if features == "queue":
        return StoredPolicy(
            {"kind": "queue"}, {"weight_0": rng.normal(0, 0.1, (19, 1)), "bias_0": np.zeros(1)}
        )
    weights = initial_weights(rng, features)
    return StoredPolicy(
        {"kind": "learned"}, {name: 40 * w if "_out_" in name else w for name, w in weights.items()}
    )


@pytest.mark.parametrize(
    ("features", "settings", "score"),
    [
        ("exact", {}, 1.2504),
        ("inferring", {"scenario": "noisy", "feedback_delay_frames": 1}, 1.5519),
        ("inferring", {"task": "queue", "feedback": "gradient"}, 1.242),
        ("priced", {"task": "team", **TEAM}, 2.1713),
        ("queue", {"task": "queue"}, 0.50221),
    ],
)
def test_policies_of_earlier_formats_score_what_they_did_in_release_two(features, settings, score):
    world = build_world(episode_frames=15, **settings)
    agent = for_task(world, earlier_policy(features).agent, is_central=False)
    assert mxl_agents.evaluate(agent, world, [0, 1], best_fixed=False).score.mean() == pytest.approx(
        score, rel=1e-3
    )


def test_learned_plays_the_inferring_weights_without_the_exact_channel():
    kinds = [
        mxl_agents.make("learned", make(scenario=name)).features for name in ("mobile", "noisy", "estimated")
    ]
    assert kinds == ["forecast", "forecast-inferring", "forecast-inferring"]
