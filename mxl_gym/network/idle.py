"""Settings that another setting, or the task, leaves without effect."""

from collections.abc import Collection
from typing import Any

from mxl_gym.errors import InputError
from mxl_gym.network.task import Task
from mxl_gym.settings import Settings


def idle_settings(settings: Settings, task: Task, others: Any) -> dict[str, str]:
    """Those that can change nothing here, with the reason."""
    changed = settings.changed()
    has_no_background = task.team or not isinstance(others, dict | None)
    layout, fading = changed.get("layout", "uplink"), changed.get("fading", "jakes")
    is_admitting = getattr(settings, "admission", True) and not changed.keys() & {"positions_m", "layout"}
    of_taps = ["profile", "delay_spread_s", "tap_delays_s", "tap_powers_db"]
    of_path_loss = [
        "path_loss",
        "mast_height_m",
        "handset_height_m",
        "noise_density_dbm_hz",
        "noise_figure_db",
    ]
    reasons = [
        (["tolerance_factor"], "tolerance" in changed, "beside tolerance"),
        (["gradient_noise_tails"], "gradient_noise" not in changed, "without gradient_noise"),
        (["mean_on_frames"], "mean_off_frames" not in changed, "without mean_off_frames"),
        (["target_hold_frames"], "target_swing" not in changed, "without target_swing"),
        (["headroom_db"], not is_admitting, "without admission"),
        (of_taps, fading != "jakes", f"with fading='{fading}'"),
        (["speed_kmh", "random_speeds"], fading == "independent", "with fading='independent'"),
        ([*of_taps, "fading"], "channel_model" in changed, "beside channel_model"),
        (["area_side_m", "pair_distance_m"], layout != "pairs", "without layout='pairs'"),
        (["cells", "cell_radius_m"], layout in ("pairs", "symmetric"), f"with layout='{layout}'"),
        (of_path_loss, layout == "symmetric", "with layout='symmetric', where antenna_gain_db is the SNR"),
        (
            ["background", "background_eta", "background_exponent"],
            has_no_background,
            "where nobody else runs MXL",
        ),
        (list(task.unused_settings), True, f"in the {task.name} task"),
    ]
    return {name: reason for names, holds, reason in reasons if holds for name in names if name in changed}


def refuse_idle_settings(given: Collection[str], settings: Settings, task: Task, others: Any) -> None:
    """Only those `given` as keywords: a preset or a file may well hold some that are overridden."""
    for name, reason in idle_settings(settings, task, others).items():
        if name in given:
            raise InputError(f"{name} has no effect {reason}; leave it out")
