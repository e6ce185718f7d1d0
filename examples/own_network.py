"""Train your own torch network on the gradient of the loss, with no RL, and compare it with MXL."""

import gymnasium as gym
import torch

import mxl_agents
import mxl_gym
from mxl_agents import layers

env = gym.make("MXLPowerControl-v0")
seat = mxl_gym.seat_of(env)
frames = layers.ChannelDataset(env, seeds=range(10_000_000, 10_001_000), agent="random")

torch.manual_seed(0)
network = torch.nn.Sequential(
    torch.nn.Linear(seat.observation_size, 128),
    torch.nn.SiLU(),
    torch.nn.Linear(128, seat.action_size),
)
optimiser = torch.optim.AdamW(network.parameters())
schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 5e-3, total_steps=2000)
for _ in range(schedule.total_steps):
    batch = frames[torch.randint(len(frames), (128,))]
    covariance = layers.covariances(network(batch["observation"]), seat, batch["nominal_power_w"])
    rate_nats = layers.rate(batch["channel"], covariance)
    loss = layers.loss(layers.power(covariance), rate_nats, batch["target_nats"], batch["tolerance"])
    optimiser.zero_grad()
    (loss / batch["nominal_power_w"]).mean().backward()
    optimiser.step()
    schedule.step()

print(mxl_agents.compare({"mine": network, "rule": "forecast-water-filling"}, env, best_fixed=False))
