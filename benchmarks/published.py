"""Our full-power, WMMSE and FP figures beside the published ones, as a page of the manual."""

from pathlib import Path
from typing import NamedTuple

import cvxpy
import gymnasium as gym
import numpy as np
from joblib import Parallel, delayed
from numpy_sum_rate import scalar_wmmse
from scipy.integrate import quad

import mxl_agents
import mxl_gym
from mxl_agents import Estimate
from mxl_agents.baselines.sum_rate import LinkAgent
from mxl_agents.paper.common_receiver import MOST_GAP, TOLERANCE, run_common_receiver
from mxl_agents.support.tables import markdown_table

PAGE = Path(__file__).parents[1] / "docs" / "published.md"
SEEDS, FRAMES = range(500), 40
FULL, WMMSE, FP, LATE_FP = "full power", "WMMSE", "FP", "FP, a frame late"
STOPPED, LATE_STOPPED = "FP, as they stop it", "FP, as they stop it, a frame late"


class Setting(NamedTuple):
    preset: str
    links: int
    published: dict[str, float]
    drops: int  # that the published figures are means over
    rounding: float  # half of their last digit


def downlink(links, full, wmmse, fp, late_fp):
    figures = {FULL: full, WMMSE: wmmse, FP: fp, LATE_FP: late_fp, STOPPED: fp, LATE_STOPPED: late_fp}
    return Setting("downlink", links, figures, drops=5, rounding=0.005)


SETTINGS = [
    *(Setting("gaussian-ic", links, {}, drops=0, rounding=0) for links in (10, 20, 30)),
    downlink(40, 0.60, 2.09, 1.98, 1.87),
    downlink(60, 0.35, 1.68, 1.59, 1.50),
    downlink(100, 0.17, 1.23, 1.15, 1.09),
    Setting("d2d", 50, {WMMSE: 200.2, FP: 199.6}, drops=500, rounding=0.05),
]
TEXT = """\
# Against the published figures

Written by `make published`. Ours are means over test seeds 0 to {last_seed}, of {frames} frames each, with
a 95% interval over the seeds. WMMSE and fractional programming (FP) make 100 iterations from full power.

The sources give no intervals, so we estimate them: each is the 95% interval that the same number of drops has
in our simulator, plus the figure's rounding. Two figures agree if their difference is less than the root sum
of squares of both intervals.

## `gaussian-ic`

The table shows the sum rate in bit/s/Hz. The model is that of Sun et al., *Learning to optimize*. Their
repository prints no figures, so the check is independent: for full power the exact mean, and for WMMSE and
FP a NumPy program that shares no code with the package, on {samples:,} channels of its own.

{gaussian-ic}
## `downlink`

The table shows the rate per link in bit/s/Hz. The figures are those of Nasir and Guo, *Deep actor-critic
learning for distributed power control in wireless mobile networks* (Asilomar 2020), over five drops, as
[their repository](https://github.com/sinannasir/Power-Control-asilomar) prints them.

{downlink}
**Our FP is above theirs, because theirs stops early.** The difference is real, although it lies within the
wide intervals of five drops: their FP is 5 to 7% under their WMMSE, and ours equals it. Shen and Yu's steps
are WMMSE's in other variables, so 100 iterations give the same rate. Nasir and Guo's code updates FP's
auxiliary variable y before the SINR, and stops at the first iteration in which a part of the objective rises
by 0.001 or less. The rows "as they stop it" run that rule on our channels.

Their users also walk a few metres in a drop, their fading has a mean power of 4/π where ours has 1, and their
WMMSE stops once it gains under 0.01 bit/s/Hz. In the rows "a frame late", our agent sends at full power in
the first frame, so that frame is left out.

## `d2d`

This is the sum rate in bit/s/Hz. The figures are from the notebook on weighted power control in
[the repository](https://github.com/yshenaw/GNN-Resource-Management) of Shen, Shi, Zhang and Letaief, *Graph
neural networks for scalable radio resource management*. They are over 500 drops of one frame, and their WMMSE
starts from random powers. They give none for full power.

{d2d}
## Shared stations

{stations}
The first two rows are the sum rate in bit/s/Hz of one station with 4 antennas and 4 single-antenna users, at
a total power of 10, on {samples:,} channels of CN(0, 1). They are beside the beamforming example of
[ElegantRL](https://github.com/AI4Finance-Foundation/ElegantRL), which gives 9.8 and, for regularised
zero-forcing, "about 8.3". Its number of channels is unknown, so they agree if they are within 0.1.

The others are means over test seeds 0 to {last_uplink_seed} of 4 users at one receiver, with 8 subcarriers
and 2x2 antennas. The next two are in bit/s/Hz on `dense`, under successive decoding. The last is the loss in
W of [the paper's remark](paper/README.md#a-common-receiver). They agree if the worst drop is within 0.001%,
0.5% and 0.2%.
"""
INDEPENDENT_SAMPLES = 20_000
UPLINK_SEEDS = range(20)


class StoppedFP(LinkAgent):
    """FP with the order of updates and the stopping rule of Nasir and Guo's code."""

    def solve(self, feedback, memory):
        gains = np.abs(feedback.links[..., 0, 0, 0]) ** 2
        direct, powers_w = np.einsum("euu->eu", gains), np.tile(self.max_power_w, (len(gains), 1))
        received = 1 + np.einsum("evu,eu->ev", gains, powers_w)
        sinrs = direct * powers_w / (received - direct * powers_w)
        value, is_running = np.zeros(len(gains)), np.ones(len(gains), bool)
        for _ in range(100):
            signals = direct * powers_w
            y = np.sqrt((1 + sinrs) * signals) / received
            sinrs = signals / (received - signals)
            wanted_w = y**2 * (1 + sinrs) * direct / (np.einsum("ev,evu->eu", y**2, gains) ** 2 + 1e-300)
            powers_w = np.where(is_running[:, None], np.minimum(wanted_w, self.max_power_w), powers_w)
            received = 1 + np.einsum("evu,eu->ev", gains, powers_w)
            before, value = value, (2 * y * np.sqrt((1 + sinrs) * direct * powers_w) - y**2 * received).sum(1)
            is_running &= value - before > 0.001
            if not is_running.any():
                break
        return powers_w[..., None, None, None]


def frame_rates(setting, method):
    """(seeds, frames) in bit/s/Hz: a link on the downlink, and otherwise the sum."""
    is_late = method in (LATE_FP, LATE_STOPPED)
    world = mxl_gym.build_world(
        setting.preset,
        task="sum-rate",
        connections=setting.links,
        episode_frames=FRAMES + is_late,
        csi="last" if is_late else "current",
    )
    if method in (STOPPED, LATE_STOPPED):
        agent = StoppedFP(mxl_gym.team_of(world))
    else:
        agent = mxl_agents.make(
            {FULL: "full-power", WMMSE: "wmmse"}.get(method, "fractional-programming"), world
        )
    sums = mxl_agents.evaluate(agent, world, SEEDS).score_curve[:, is_late:]
    return sums / setting.links if setting.preset == "downlink" else sums


def independent(links, method):
    """The Gaussian interference channel, without the simulator."""
    if method == FULL:  # P(SINR > x) = exp(-x) / (1 + x)^(U - 1)
        return Estimate(links * quad(lambda x: np.exp(-x) / (1 + x) ** links, 0, np.inf)[0] / np.log(2), 0.0)
    gains = np.random.default_rng(links).exponential(size=(INDEPENDENT_SAMPLES, links, links))
    powers = scalar_wmmse(np.sqrt(gains)[..., None, None, None], 1.0, 100)
    received = 1 + np.einsum("tvu,tu->tv", gains, powers)
    return Estimate.of(np.log2(received / (received - np.einsum("tuu->tu", gains) * powers)).sum(axis=1))


def row(setting, method):
    rates = frame_rates(setting, method)
    ours, theirs = Estimate.of(rates.mean(axis=1)), None
    if not setting.published:
        theirs = independent(setting.links, method)
    elif method in setting.published:
        of_a_drop = rates.mean(axis=1) if setting.preset == "downlink" else rates[:, 0]
        half_width = 1.96 * of_a_drop.std() / np.sqrt(setting.drops) + setting.rounding
        theirs = Estimate(setting.published[method], half_width)
    digits = 1 if setting.preset == "d2d" else 3
    cells = [str(setting.links), method, f"{ours.mean:.{digits}f} ± {ours.half_width:.{digits}f}"]
    if theirs is None:
        return [*cells, "-", "-", "-"]
    digits -= setting.preset == "downlink"
    agree = abs(ours.mean - theirs.mean) <= np.hypot(ours.half_width, theirs.half_width)
    text = f"{theirs.mean:.{digits}f}" + f" ± {theirs.half_width:.{digits}f}" * bool(theirs.half_width)
    return [*cells, text, f"{ours.mean / theirs.mean - 1:+.1%}", "yes" if agree else "**no**"]


def one_station_rows():
    channels = np.random.default_rng(0).standard_normal((INDEPENDENT_SAMPLES, 4, 4, 2)) @ [1, 1j] / np.sqrt(2)
    world = mxl_gym.build_world(
        trace=channels, axes="time,receiver,tx", noise_power=1, station_power_w=10, task="sum-rate"
    )
    for method, name, published in ((WMMSE, "wmmse", 9.8), ("regularised zero-forcing", "mmse", 8.3)):
        frames = mxl_agents.evaluate(name, world, [0], record=True).recorded["rate_nats"][0]
        ours = Estimate.of(frames.sum(axis=-1) / np.log(2))
        cells = [
            f"{ours.mean:.2f} ± {ours.half_width:.2f}",
            f"{published} (ElegantRL)",
            f"{ours.mean / published - 1:+.1%}",
        ]
        yield [method, *cells, "yes" if abs(ours.mean - published) <= 0.1 else "**no**"]


def best_at_one_receiver(links, max_power_w, watt_cost):
    """CVXPY's largest sum capacity in nats, less `watt_cost` nats for each W. `links` are (U, K, N, M)."""
    users, count, n, m = links.shape
    covariances = [[cvxpy.Variable((m, m), hermitian=True) for _ in range(count)] for _ in range(users)]
    powers_w = cvxpy.hstack([cvxpy.real(sum(map(cvxpy.trace, own))) for own in covariances])
    nats = -watt_cost * cvxpy.sum(powers_w)
    for k in range(count):
        # Whitened against what even powers would give, since the solver cannot span 80 dB.
        usual = np.eye(n) + np.einsum(
            "uij,u,ulj->il", links[:, k], max_power_w / (count * m), links[:, k].conj()
        )
        root = np.linalg.inv(np.linalg.cholesky(usual))
        received = sum(
            h @ own[k] @ h.conj().T for h, own in zip(root @ links[:, k], covariances, strict=True)
        )
        nats += cvxpy.log_det(root @ root.conj().T + received) + np.linalg.slogdet(usual)[1]
    limits = [powers_w <= max_power_w, *(block >> 0 for own in covariances for block in own)]
    return cvxpy.Problem(cvxpy.Maximize(nats), limits).solve(solver="CLARABEL")


def uplink_row(check, ours, theirs, source, most_gap):
    worst = np.abs(np.divide(ours, theirs) - 1).max()
    cells = [f"{np.mean(ours):.3f}", f"{np.mean(theirs):.3f} ({source})", f"at most {worst:.3%}"]
    return [check, *cells, "yes" if worst <= most_gap else "**no**"]


def uplink_rows():
    env = gym.make_vec(
        "MXLPowerControlSumRate-v0", len(UPLINK_SEEDS), cells=1, users_per_cell=4, decoding="successive"
    )
    observations, info = env.reset(seed=list(UPLINK_SEEDS))
    links, max_power_w = env.decode(observations).links[:, 0], np.full(4, env.seat.seats[0].max_power_w)
    info = env.step(mxl_agents.make("forecast-ascent", env).predict(observations)[0])[4]
    received = np.eye(2) + (links @ info["covariance"] @ links.conj().mT).sum(axis=1)
    unit, sums = 8 * np.log(2), info["rate_nats"].sum(axis=1)
    yield uplink_row(
        "the sum of the rates",
        sums / unit,
        np.linalg.slogdet(received)[1].sum(axis=1) / unit,
        "log det",
        1e-5,
    )
    capacities = np.array([best_at_one_receiver(own, max_power_w, 0.0) for own in links])
    yield uplink_row("`forecast-ascent`", sums / unit, capacities / unit, "CVXPY", 0.005)
    found = run_common_receiver(UPLINK_SEEDS)
    least_w = [
        -TOLERANCE * best_at_one_receiver(own[0], found.max_power_w, 1 / TOLERANCE) for own in found.links
    ]
    yield uplink_row("MXL at a common receiver", found.social_losses_w, least_w, "CVXPY", MOST_GAP)


def main():
    jobs = [(own, method) for own in SETTINGS for method in dict.fromkeys([FULL, WMMSE, FP, *own.published])]
    rows = Parallel(-1, "multiprocessing", verbose=5, batch_size=1)(delayed(row)(*job) for job in jobs)
    tables = {
        preset: markdown_table(
            [
                "links",
                "method",
                "ours",
                "independent" if preset == "gaussian-ic" else "published",
                "difference",
                "agree",
            ],
            [cells for (own, _), cells in zip(jobs, rows, strict=True) if own.preset == preset],
        )
        for preset in dict.fromkeys(own.preset for own in SETTINGS)
    }
    header = ["what", "ours", "theirs", "difference", "agree"]
    tables["stations"] = markdown_table(header, [*one_station_rows(), *uplink_rows()])
    facts = {
        "last_uplink_seed": UPLINK_SEEDS[-1],
        "last_seed": SEEDS[-1],
        "frames": FRAMES,
        "samples": INDEPENDENT_SAMPLES,
    }
    PAGE.write_text(TEXT.format_map(tables | facts), encoding="utf-8")


if __name__ == "__main__":
    main()
