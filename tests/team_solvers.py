"""The team's comparator beside other solvers. Run as a script, it prints the table of docs/team.md."""

import numpy as np

from helpers import rayleigh
from literal import rates_nats, wmmse_round
from mxl_agents.baselines.cooperative import TeamOptimum
from mxl_gym import Episodes, build_world
from mxl_gym.control import Objective, coordinate


def last_frame_scores(seeds, frames, wmmse_starts, wmmse_rounds, **settings):
    """Each solver's score on the last of these `frames`, for each seed."""
    episodes = Episodes(build_world(task="team", **settings), with_links=True)
    episodes.reset(seeds)
    max_w = episodes.seats[0].max_power_w
    comparator, warm = TeamOptimum(np.array(max_w), None), None
    for _ in range(frames):
        frame = episodes.step([np.zeros((len(seeds), seat.action_size)) for seat in episodes.seats])[1]
        target, tolerance, nominal_w = (
            np.stack([info[name] for info in frame.infos], axis=-1)
            for name in ("target_nats", "tolerance", "nominal_power_w")
        )
        problem = frame.links, Objective(target, tolerance), nominal_w
        ours = comparator.solve(*problem)
        warm = coordinate(*problem, max_w, start=warm and (warm.covariances, warm.nat_costs))

    def score(covariances):
        power_w = np.einsum("eukii->eu", covariances).real
        assert power_w.max() <= max_w * (1 + 1e-6)
        shortfall = np.maximum(target - rates_nats(frame.links, covariances), 0)
        return ((power_w + tolerance * shortfall) / nominal_w).mean(axis=1)

    def random_precoders(seed):
        """At 1 to 1/100 of the nominal power."""
        shape = ours.covariances.shape
        share = 0.1 ** (seed % 3) * nominal_w / np.prod(shape[2:])
        return rayleigh(*shape, seed=seed) * np.sqrt(share)[..., None, None, None]

    def wmmse(precoders):
        """A connection's weight is its multiplier, which rises while it misses its target."""
        weights, best = 1e-3 * tolerance / nominal_w, np.inf
        for _ in range(wmmse_rounds):
            precoders = wmmse_round(frame.links, precoders, weights, 1 / nominal_w)
            power_w = (np.abs(precoders) ** 2).sum(axis=(2, 3, 4))
            precoders = precoders * np.sqrt(max_w / np.maximum(power_w, max_w))[..., None, None, None]
            covariances = precoders @ precoders.conj().mT
            missed = 1 - rates_nats(frame.links, covariances) / target
            weights = np.minimum(weights * np.exp(np.clip(missed, -0.3, 0.3)), tolerance / nominal_w)
            best = np.minimum(best, score(covariances))
        return best

    roots = map(random_precoders, range(8))
    starts = [None, *((root @ root.conj().mT, 0.0) for root in roots)]
    cold, *others = (score(coordinate(*problem, max_w, start=start).covariances) for start in starts)
    return {
        "the comparator": score(ours.covariances),
        "iterated pricing from the last frame's answer": score(warm.covariances),
        "from silence": cold,
        "the best of nine starts": np.min([cold, *others], axis=0),
        f"WMMSE, the best of {wmmse_starts} starts": np.min(
            [wmmse(random_precoders(seed)) for seed in range(wmmse_starts)], axis=0
        ),
    }


if __name__ == "__main__":
    for solver, scores in last_frame_scores(range(50), 100, 9, 400).items():
        print(f"| {solver} | {scores.mean():.4f} | {np.median(scores):.4f} |")
