"""MXL that needs no step size and tracks a moving channel."""

import numpy as np

from mxl_agents.agent import Agent, Memory, pushed, rows, where
from mxl_agents.baselines.flat_model import LEAST_POWER, log_sinr, power_history, reported_power_w
from mxl_agents.baselines.gradient import zero_blocks
from mxl_gym import Feedback
from mxl_gym.arrays import Array
from mxl_gym.control import total_power_w
from mxl_gym.control.hermitian import from_spectrum, spectrum
from mxl_gym.control.projection import SCALED, project_matrices

C = dict(shape_step=0.15, shape_discount=0.03, level_step=0.5, norm_discount=0.03, fit_discount=0.02, ridge=0.02, mean_discount=0.02, met_discount=0.1, free_step=0.5, floor=0.02, prior=0.5)


class AdaptiveMXL(Agent):
    needs = "gradient"

    def start(self, feedback: Feedback) -> Memory:
        count, lags = len(feedback.frames), self.seat.feedback_delay_frames + 1
        zeros = dict.fromkeys(("updates", "offset", "level_energy", "shape_energy", "mean"), np.zeros(count))
        return {
            **zeros,
            **power_history(self.seat, feedback),
            "shape": zero_blocks(self.seat, feedback),
            "met": np.full(count, 0.5),
            "error": np.full(count, 0.04),
            "needs": np.zeros((count, 2)),
            "inputs": np.zeros((count, lags, 2)),
            "moments": np.zeros((count, 2, 3)),
            "forecasts": np.zeros((count, lags)),
        }

    def _forecast(self, feedback: Feedback, memory: Memory, power_w: Array) -> Array:
        seat, fresh, updates = self.seat, feedback.fresh, np.maximum(memory["updates"], 1)
        need = np.log(power_w / feedback.nominal_power_w) + log_sinr(seat, seat.target_nats) - log_sinr(seat, feedback.rate_nats)
        need = need.clip(-10, 10)
        memory["needs"] = where(fresh & (updates == 1), need[:, None], where(fresh, pushed(memory["needs"], need), memory["needs"]))
        then = memory["inputs"][:, -1]
        sample = then[:, :, None] * np.column_stack([then, need - memory["mean"]])[:, None, :]
        memory["moments"] = where(fresh, (1 - C["fit_discount"]) * memory["moments"] + sample, memory["moments"])
        memory["mean"] = memory["mean"] + fresh * np.maximum(C["mean_discount"], 1 / (updates + 1)) * (need - memory["mean"])
        memory["error"] = memory["error"] + fresh * np.maximum(0.1, 1 / (updates + 1)) * ((need - memory["forecasts"][:, -1]) ** 2 - memory["error"])
        ridge = C["ridge"] * memory["error"][:, None, None] * 25 + 1e-9
        weights = np.linalg.solve(memory["moments"][..., :2] + ridge * np.eye(2), memory["moments"][..., 2:] + ridge * np.array([[C["prior"]], [0]]))
        inputs = np.column_stack([memory["needs"][:, 0] - memory["mean"], memory["needs"][:, 0] - memory["needs"][:, 1]])
        memory["inputs"] = pushed(memory["inputs"], inputs)
        forecast = memory["mean"] + (inputs * weights[..., 0].clip(-1, 1)).sum(axis=1)
        memory["forecasts"] = pushed(memory["forecasts"], forecast)
        return forecast + log_sinr(seat, feedback.target_nats) - log_sinr(seat, seat.target_nats)

    def covariances(self, feedback: Feedback, memory: Memory) -> Array:
        seat, fresh, identity = self.seat, feedback.fresh, np.eye(self.seat.tx_antennas)
        memory["updates"] = memory["updates"] + fresh
        power_w = reported_power_w(feedback, memory)
        weights = feedback.covariance / rows(np.maximum(feedback.power_w, 1e-300))
        along = np.einsum("bkij,bkji->b", weights, feedback.gradient).real
        across = feedback.gradient - rows(along) * identity
        keep = 1 - fresh * C["norm_discount"]
        memory["level_energy"] = keep * memory["level_energy"] + fresh * along**2
        memory["shape_energy"] = keep * memory["shape_energy"] + fresh * ((np.abs(across) ** 2).sum(axis=(1, 2, 3)) / seat.dimensions + (1 - along) ** 2)
        met = feedback.rate_nats >= feedback.target_nats
        memory["met"] = memory["met"] + fresh * C["met_discount"] * (met - memory["met"])
        relevance = np.minimum(10 * memory["met"], 1.0) * (seat.utility == "target")
        forecast = self._forecast(feedback, memory, power_w)
        scale = relevance * C["level_step"] * (np.sqrt(memory["error"]) + C["floor"]) + (1 - relevance) * C["free_step"]
        offset = memory["offset"] - fresh * scale * along / np.sqrt(memory["level_energy"] + 1.0)
        hint = relevance * forecast
        level = (hint + offset).clip(np.log(LEAST_POWER), np.log(seat.max_power_w / feedback.nominal_power_w))
        memory["offset"] = np.where(level == hint + offset, offset, memory["offset"])
        step = fresh * C["shape_step"] / np.sqrt(memory["shape_energy"] + 1e-12)
        memory["shape"] = rows(1 - fresh * C["shape_discount"]) * memory["shape"] - rows(step) * across
        values, vectors = spectrum(memory["shape"])
        shape = from_spectrum(np.exp(values - values.max(axis=(1, 2), keepdims=True)), vectors)
        return project_matrices(SCALED, shape, feedback.nominal_power_w * np.exp(level), seat.caps_w)
