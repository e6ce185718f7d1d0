"""The torch layers equal the environment, and their gradients equal finite differences."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from torch.autograd import gradcheck
from torch.utils.data import DataLoader

import mxl_agents
import mxl_gym
from mxl_agents import layers
from mxl_gym import InputError, control

SINGLE, TEAM, QUEUE = (f"MXLPowerControl{name}-v0" for name in ("", "Team", "Queue"))
PROJECTIONS = ["scaled", "euclidean", "exponential"]
MASKS = {"free": None, "masked": (0.02, 0.0, 30.0), "tight": (0.3, 0.2, 0.1)}
SOFT = mxl_gym.Utility(lambda rate: np.sqrt(1 + rate), lambda rate: 0.5 / np.sqrt(1 + rate))


def complex_normal(*shape, seed=0):
    return torch.randn(shape, dtype=torch.complex128, generator=torch.Generator().manual_seed(seed))


def positive(*shape, seed=1):
    factors = complex_normal(*shape, shape[-1], seed=seed)
    return factors @ factors.mH


def small_env(projection, mask, antennas=2):
    settings = {"subcarriers": 3, "tx_antennas": antennas, "subcarrier_cap_w": MASKS[mask], "connections": 1}
    return gym.make(SINGLE, projection=projection, target_nats=3.0, **settings)


def tried_actions(size, rng):
    """Small and large ones, the corners, and some outside the box."""
    noise = [scale * rng.uniform(-1, 1, size) for scale in (0.01, 0.05, 0.3, 1.0, 1.0, 3.0) for _ in range(3)]
    emptied = np.r_[0.2, -np.tile(np.eye(round(((size - 1) / 3) ** 0.5)).ravel(), 3)]
    return np.array([np.zeros(size), np.ones(size), -np.ones(size), emptied, *noise])


@pytest.mark.parametrize("antennas", [1, 2, 3])
@pytest.mark.parametrize("mask", MASKS)
@pytest.mark.parametrize("projection", PROJECTIONS)
def test_the_layers_equal_the_environment(projection, mask, antennas):
    env = small_env(projection, mask, antennas)
    seat = mxl_gym.seat_of(env)
    actions = tried_actions(seat.action_size, np.random.default_rng(0))
    env.reset(seed=0)
    infos = [env.step(action)[4] for action in actions]
    info = {name: np.array([own[name] for own in infos]) for name in infos[0]}
    for dtype, error in ((torch.float64, 1e-9), (torch.float32, 1e-4)):
        given = torch.tensor(actions, dtype=dtype, requires_grad=True)
        covariance = layers.covariances(given, seat, info["nominal_power_w"])
        rate_nats = layers.rate(info["effective_channel"], covariance)
        loss = layers.loss(layers.power(covariance), rate_nats, info["target_nats"], info["tolerance"])
        assert (covariance.dtype, rate_nats.dtype, loss.dtype) == (dtype.to_complex(), dtype, dtype)
        np.testing.assert_allclose(covariance.detach(), info["covariance"], atol=error * seat.max_power_w)
        np.testing.assert_allclose(rate_nats.detach(), info["rate_nats"], rtol=error, atol=error)
        np.testing.assert_allclose(loss.detach(), info["loss"], rtol=error, atol=error)
        assert torch.autograd.grad(loss.sum(), given)[0].isfinite().all()


@pytest.mark.slow
@pytest.mark.parametrize("scale", [0.0, 0.02, 0.9])
@pytest.mark.parametrize("mask", MASKS)
@pytest.mark.parametrize("projection", PROJECTIONS)
def test_gradients_equal_finite_differences_also_at_the_zero_action(projection, mask, scale):
    seat = mxl_gym.seat_of(small_env(projection, mask))
    values = scale * np.random.default_rng(1).uniform(-1, 1, (3, seat.action_size))
    actions, nominal_w = torch.tensor(values, requires_grad=True), torch.tensor([0.1, 0.45, 2.0]).double()

    def played(actions, nominal_w):
        return layers.covariances(actions, seat, nominal_w)

    assert gradcheck(played, (actions, nominal_w.requires_grad_()), eps=1e-7, fast_mode=True)
    slopes = torch.autograd.grad(
        layers.rate(complex_normal(3, 2, 2), played(actions, nominal_w)).sum(), actions
    )
    assert (slopes[0].norm(dim=1) > 1e-3).all() or (projection == "exponential" and scale > 0.5)


@pytest.mark.parametrize("caps_w", [None, (0.4, np.inf, 1.5)])
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (layers.project_scaled, control.project_scaled),
        (layers.project_euclidean, control.project_euclidean),
        (layers.project_exponential, control.mxl_covariance),
    ],
)
def test_a_projection_equals_the_compiled_one_and_has_its_budgets_gradient(ours, theirs, caps_w):
    blocks = torch.stack([positive(3, 3) - 2 * torch.eye(3), torch.eye(3).expand(3, 3, 3) + 0j])
    budget_w = torch.tensor([2.5, 2.2], dtype=torch.float64, requires_grad=True)
    expected = theirs(blocks.numpy(), budget_w.detach().numpy(), caps_w)
    np.testing.assert_allclose(ours(blocks, budget_w, caps_w).detach(), expected, atol=1e-10)
    assert gradcheck(lambda *given: ours(*given, caps_w), (blocks.requires_grad_(), budget_w), fast_mode=True)


def test_huge_scores_do_not_overflow_and_nan_stays_in_its_row():
    scores = torch.diag_embed(torch.tensor([[[900.0, 0.0], [500.0, 500.0]]] * 2))
    scores[1, 0, 0, 0] = torch.nan
    played = layers.project_exponential(scores, 4.0, (1.0, 5.0))
    np.testing.assert_allclose(played[0].diagonal(dim1=1, dim2=2), [[1.0, 0.0], [1.5, 1.5]], atol=1e-5)
    for project in (layers.project_exponential, layers.project_scaled, layers.project_euclidean):
        assert layers.power(project(scores, 4.0)).isnan().tolist() == [False, True]


@pytest.mark.parametrize("rank", [0, 1, 2])
def test_the_rates_gradient_is_right_at_a_singular_channel(rank):
    channel = complex_normal(2, 3, rank) @ complex_normal(2, rank, 2, seed=3)
    for covariance in (positive(2, 2), torch.zeros(2, 2, 2, dtype=torch.complex128)):
        given = (channel.clone().requires_grad_(), covariance.requires_grad_())
        assert gradcheck(layers.rate, given)
        expected = control.rate_and_gradient(channel.numpy(), covariance.detach().numpy())[1]
        np.testing.assert_allclose(
            torch.autograd.grad(layers.rate(*given), covariance)[0], expected, atol=1e-10
        )
    links = (complex_normal(2, 2, 2, 2, rank) @ complex_normal(2, 2, 2, rank, 2, seed=3)).requires_grad_()
    assert gradcheck(layers.rates, (links, positive(2, 2, 2).requires_grad_()), fast_mode=True)


def test_single_precision_keeps_the_noise_beside_a_strong_channel_of_rank_one():
    covariance = torch.eye(2)[None].requires_grad_()
    rate_nats = layers.rate(torch.full((1, 2, 2), 1e4), covariance)
    assert rate_nats.item() == pytest.approx(np.log1p(4e8))
    np.testing.assert_allclose(torch.autograd.grad(rate_nats, covariance)[0], 0.5, rtol=1e-4)


@pytest.mark.parametrize(
    "settings",
    [
        {"connections": 3, "tx_antennas": (1, 2, 3), "rx_antennas": (2, 1, 2), "jammer_to_noise_db": 10.0},
        {"connections": 4, "tx_antennas": 1, "rx_antennas": 1, "mean_off_frames": 3.0, "mean_on_frames": 3.0},
    ],
)
def test_a_teams_rates_follow_from_the_drawn_links(settings):
    env = gym.make(TEAM, episode_frames=6, **settings)
    drawn, team = mxl_agents.draw_channels(env, [5], "random", with_links=True), mxl_gym.team_of(env)
    agent, observation = mxl_agents.make("random", env), env.reset(seed=5)[0]
    agent.reseed([5])
    for frame in range(6):
        np.testing.assert_array_equal(drawn["observation"][0, frame], observation)
        action = agent.predict(observation)[0]
        observation, reward, _, _, info = env.step(action)
        own = {name: values[0, frame] for name, values in drawn.items()}
        played = layers.covariances(action, team, own["nominal_power_w"])
        played = played * torch.tensor(own["active"])[:, None, None, None]
        np.testing.assert_allclose(played, info["covariance"], atol=1e-9)
        rates_nats = layers.rates(own["links"], played)
        np.testing.assert_allclose(rates_nats, info["rate_nats"], atol=1e-6)
        np.testing.assert_allclose(layers.rate(own["channel"], played), info["rate_nats"], atol=1e-6)
        loss = layers.loss(layers.power(played), rates_nats, own["target_nats"], own["tolerance"]).numpy()
        assert -np.mean(loss * own["active"] / own["nominal_power_w"]) == pytest.approx(reward)


@pytest.mark.parametrize("utility", ["target", "linear", "log", SOFT])
def test_the_loss_under_each_utility(utility):
    env = gym.make(SINGLE, utility=utility)
    env.reset(seed=0)
    for level in (-0.7, 0.4):
        info = env.step(np.r_[level, np.zeros(32)])[4]
        given = [torch.tensor(info[name], dtype=torch.float64) for name in ("power_w", "rate_nats")]

        def loss(*given, info=info):
            return layers.loss(*given, info["target_nats"], info["tolerance"], utility)

        assert loss(*given).item() == pytest.approx(info["loss"])
        assert gradcheck(loss, [own.requires_grad_() for own in given])


def test_the_other_tasks_losses():
    env = gym.make("MXLPowerControlEfficiency-v0", circuit_power_w=0.3)
    env.reset(seed=0)
    info = env.step(np.zeros(33))[4]
    assert layers.efficiency_loss(info["power_w"], info["rate_nats"], 0.3).item() == pytest.approx(
        info["loss"]
    )

    env, backlog_nats, infos = gym.make(QUEUE, buffer_frames=2, episode_frames=60), 0.0, []
    arrived_nats, seat = mxl_agents.draw_channels(env, [0])["arrived_nats"][0], mxl_gym.seat_of(env)
    env.reset(seed=0)
    for frame in range(60):
        info = env.step(np.r_[-0.9 if frame < 30 else 0.3, np.zeros(32)])[4]
        given = info["power_w"], info["rate_nats"], backlog_nats, arrived_nats[frame], info["tolerance"]
        loss, backlog_nats = layers.queue_step(*given, seat)
        assert (loss.item(), backlog_nats.item()) == pytest.approx((info["loss"], info["backlog_nats"]))
        infos.append(info)
    assert max(own["dropped_nats"] for own in infos) > 0 == min(own["backlog_nats"] for own in infos[30:])


def test_the_cost_is_the_trace_of_the_product():
    covariance, metric = positive(4, 3, 2), positive(3, 2, seed=2)
    expected = np.einsum("kij,ekji->e", metric, covariance).real
    np.testing.assert_allclose(layers.cost(covariance, metric), expected)


@pytest.mark.parametrize("projection", PROJECTIONS)
def test_everything_stays_on_the_device_of_its_tensors(projection):
    """The meta device holds no values, so a copy to the CPU or a branch on a value would raise."""
    seat = mxl_gym.seat_of(small_env(projection, "masked"))
    actions = torch.zeros(4, 2, seat.action_size, device="meta", requires_grad=True)
    played = layers.covariances(actions, seat, np.ones((4, 2)))
    rates_nats = layers.rates(np.ones((2, 2, 3, 2, 2)), played) + layers.rate(np.ones((3, 1, 2)), played)
    loss = layers.loss(layers.power(played), rates_nats, 3.0, np.ones(2))
    loss.sum().backward()
    assert (loss.shape, loss.dtype, actions.grad.device.type) == ((4, 2), torch.float32, "meta")


def test_bad_input_is_named():
    env = small_env("scaled", "free")
    seat, blocks = mxl_gym.seat_of(env), positive(5, 3, 2)
    for call, cause in [
        (lambda: layers.covariances(torch.zeros(12), seat, 1.0), r"shape \(..., 13\)"),
        (lambda: layers.covariances(torch.zeros(13), env, 1.0), "seat_of"),
        (lambda: layers.covariances(torch.zeros(5, 13), seat, torch.ones(5, 1)), "nominal_power_w"),
        (lambda: layers.covariances(torch.zeros(13), seat, -1.0), "negative"),
        (lambda: layers.covariances(complex_normal(13), seat, 1.0), "real"),
        (lambda: layers.project_scaled(blocks, 1.0, (1.0, 2.0)), "caps_w"),
        (lambda: layers.rate(complex_normal(5, 1, 2, 2), blocks), "channel must"),
        (lambda: layers.rate(complex_normal(4, 3, 2, 2), blocks), "broadcast"),
        (lambda: layers.rates(complex_normal(5, 3, 2, 2), blocks), "links must"),
        (lambda: layers.power("text"), "array of numbers"),
        (lambda: layers.loss(torch.ones(5), torch.ones(5, 1), 1.0, 1.0), "none of them"),
        (lambda: layers.loss(1.0, 1.0, 1.0, 1.0, "targt"), "did you mean"),
        (lambda: layers.queue_step(1.0, 1.0, 0.0, 0.0, 1.0, seat), "Queue"),
        (lambda: mxl_agents.draw_channels(env, with_links=True), "Team"),
        (lambda: mxl_agents.draw_channels(gym.wrappers.NormalizeObservation(env)), "NormalizeObservation"),
        (lambda: mxl_agents.draw_channels(gym.make(SINGLE, episode_frames=4_000_000)), "GB"),
    ]:
        with pytest.raises(InputError, match=cause):
            call()


def test_a_second_derivative_through_a_projection_is_refused():
    blocks = positive(2, 2).requires_grad_()
    rate_nats = layers.rate(complex_normal(2, 2, 2), layers.project_scaled(blocks, 1.0))
    (slope,) = torch.autograd.grad(rate_nats, blocks, create_graph=True)
    with pytest.raises(RuntimeError, match="twice"):
        slope.abs().sum().backward()


def test_the_dataset_holds_the_frames_of_each_seed(monkeypatch):
    env = gym.make(SINGLE, max_episode_steps=20)
    monkeypatch.setattr("mxl_agents.evaluation.drawing.batch_rows", lambda world: 2)
    drawn, data = mxl_agents.draw_channels(env, range(5)), layers.ChannelDataset(env, range(5))
    np.testing.assert_array_equal(drawn["channel"][4], mxl_agents.draw_channels(env, [4])["channel"][0])
    assert len(data) == 100
    batch = next(iter(DataLoader(data, batch_size=7)))
    assert (batch["channel"].dtype, batch["tolerance"].dtype) == (torch.complex64, torch.float32)
    np.testing.assert_allclose(batch["channel"], drawn["channel"][0, :7], rtol=1e-6)
    assert all(torch.equal(values, data[:7][name]) for name, values in batch.items())


def test_an_exported_episode_is_drawn_as_it_was_simulated(tmp_path):
    env = gym.make(TEAM, connections=2, episode_frames=5)
    mxl_gym.export_episode(env, tmp_path / "episode.npz", seed=3)
    data = layers.ChannelDataset(gym.make(TEAM, trace=tmp_path / "episode.npz"), with_links=True)
    np.testing.assert_allclose(data.frames["links"], np.load(tmp_path / "episode.npz")["links"], rtol=1e-6)


def test_a_module_plays_without_its_dropout_and_keeps_its_mode():
    env, network = gym.make(SINGLE, episode_frames=5), torch.nn.Sequential(torch.nn.Linear(104, 33).double())
    torch.nn.init.zeros_(network[0].weight)
    torch.nn.init.constant_(network[0].bias, 0.25)
    network.append(torch.nn.Dropout(0.5))
    steady = type("Steady", (), {"predict": lambda self, observation: np.full(33, 0.25)})()
    expected = mxl_agents.evaluate(steady, env, range(3), best_fixed=False).loss
    found = mxl_agents.compare(network, env, range(3), best_fixed=False).results["Sequential"]
    wrapped = mxl_agents.evaluate(network, gym.wrappers.ClipAction(env), range(3), best_fixed=False)
    np.testing.assert_allclose([found.loss, wrapped.loss], [expected, expected])
    assert network.training
    assert network[1].training
