"""PPO in plain torch. Usage: python plain_ppo.py [STEPS]"""

import sys

import gymnasium as gym
import numpy as np
import torch
from torch import nn

import mxl_agents

ID, ENVS, FRAMES = "MXLPowerControl-v0", 128, 32
SEED = 10_000_000  # far from the test seeds


def network(inputs, outputs):
    hidden = nn.Linear(inputs, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh()
    last = nn.Linear(64, outputs)
    nn.init.zeros_(last.weight)
    nn.init.zeros_(last.bias)  # the zero action is a fair start
    return nn.Sequential(*hidden, last)


def train(envs, steps):
    """The actor, from observations to actions."""
    torch.manual_seed(SEED)
    torch.set_num_threads(1)
    (inputs,), (outputs,) = (
        envs.single_observation_space.shape,
        envs.single_action_space.shape,
    )
    actor, critic = network(inputs, outputs), network(inputs, 1)
    log_std = nn.Parameter(torch.full((outputs,), -2.0))
    weights = [*actor.parameters(), *critic.parameters(), log_std]
    optimiser = torch.optim.Adam(weights, lr=1e-3, eps=1e-5)
    rounds = max(steps // (ENVS * FRAMES), 1)
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1.0, 0.0, rounds)

    def policy(seen):
        return torch.distributions.Normal(actor(seen), log_std.exp())

    observations, _ = envs.reset(seed=SEED)
    for _ in range(rounds):
        played = []
        with torch.no_grad():
            for _ in range(FRAMES):
                seen = torch.as_tensor(observations)
                actions = policy(seen).sample()
                observations, rewards, *_ = envs.step(actions.numpy())
                played.append(
                    (seen, actions, torch.as_tensor(np.float32(rewards)))
                )
            seen, actions, rewards = map(torch.cat, zip(*played, strict=True))
            before = policy(seen).log_prob(actions).sum(1)
            # An action hardly affects later frames, so the discount is 0.
            advantages = rewards - critic(seen)[:, 0]
            advantages = (advantages - advantages.mean()) / advantages.std()
        for _ in range(4):
            for rows in torch.randperm(len(seen)).split(512):
                now = policy(seen[rows]).log_prob(actions[rows]).sum(1)
                ratios, own = (now - before[rows]).exp(), advantages[rows]
                gain = torch.minimum(ratios * own, ratios.clamp(0.8, 1.2) * own)
                error = (critic(seen[rows])[:, 0] - rewards[rows]) ** 2
                optimiser.zero_grad()
                (0.5 * error - gain).mean().backward()
                optimiser.step()
        schedule.step()
    return actor


if __name__ == "__main__":
    # With same-step resets, every step plays a frame.
    envs = gym.make_vec(ID, ENVS, reward="regret", autoreset_mode="same-step")
    actor = train(envs, int(sys.argv[1]) if len(sys.argv) > 1 else 300_000)
    print(
        mxl_agents.compare({"ppo": actor}, envs, range(200), best_fixed=False)
    )
