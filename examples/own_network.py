"""Train your own torch network on the gradient of the loss, with no RL."""

import gymnasium as gym
import torch
from torch.optim.lr_scheduler import OneCycleLR

import mxl_agents
import mxl_gym
from mxl_agents import layers

env = gym.make("MXLPowerControl-v0")
seat = mxl_gym.seat_of(env)
seeds = range(10_000_000, 10_001_000)
frames = layers.ChannelDataset(env, seeds, agent="random")

torch.manual_seed(0)
network = torch.nn.Sequential(
    torch.nn.Linear(seat.observation_size, 128),
    torch.nn.SiLU(),
    torch.nn.Linear(128, seat.action_size),
)
optimiser = torch.optim.AdamW(network.parameters())
schedule = OneCycleLR(optimiser, 5e-3, total_steps=2000)
for _ in range(schedule.total_steps):
    batch = frames[torch.randint(len(frames), (128,))]
    actions = network(batch["observation"])
    covariance = layers.covariances(actions, seat, batch["nominal_power_w"])
    rate_nats = layers.rate(batch["channel"], covariance)
    power_w = layers.power(covariance)
    loss = layers.loss(
        power_w, rate_nats, batch["target_nats"], batch["tolerance"]
    )
    optimiser.zero_grad()
    (loss / batch["nominal_power_w"]).mean().backward()
    optimiser.step()
    schedule.step()

agents = {"mine": network, "classical": "forecast-water-filling"}
print(mxl_agents.compare(agents, env, best_fixed=False))
