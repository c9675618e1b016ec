"""All migrations: they bring what an earlier release stored up to the present format, in memory.

They lie here because a Forecaster loads its own checkpoints. Reading a config must not import torch.
"""

import math
from statistics import NormalDist
from typing import Any

CHECKPOINT_VERSION = 6
CONFIG_VERSION = 3
SETTINGS_BEFORE_CHECKPOINT_3 = {
    "ProfileMLP": {"most_profiles": None},
    "LinearRegression": {"most_windows": None},
}
"""What the models did before they had these settings."""
PLAIN_FORM = {"block_layers": 2, "compress_peaks": False, "like_days": False}
"""The only form that ProfileMLP had before checkpoint version 4 and config version 2."""


def upgrade_checkpoint(content: Any) -> None:
    version, preparation = content["format_version"], content["preparation"]
    model = content["config"]["model"]
    if version < 2:
        preparation.update(holidays=[], input_scaler=preparation["scaler"], pooled=False, held_out=[])
        preparation.update(start=None, middle_year=0.0)
        preparation["grouping"]["centres"] = None
    if version < 3:
        horizon = content["config"]["data"]["horizon"]
        preparation.update(span=horizon, groups={}, ancestors=[], typical_sizes={})
        preparation.update(naive_error=preparation["scaler"]["mean"] * math.nan, stated_unit="")
        model["init_args"] |= SETTINGS_BEFORE_CHECKPOINT_3.get(model["class_path"], {})
        if (best := content["state_dict"].get("selection.best")) is not None:
            content["state_dict"]["selection.best_step"] = best.new_full(best.shape, -1).long()
    if version < 4:
        _keep_plain_form(model)
    if version < 5:
        no_copy = {"fingerprints": {}, "stations": {}, "series": [], "start": "", "covariates": []}
        preparation["side_files"] = no_copy
    if version < 6:
        for scale in preparation["covariates"]:
            scale.update(measure=None, climate=None)
        for covariate, _ in preparation["side_files"]["covariates"]:
            covariate["measure"] = {"quantity": None, "unit": None}
        preparation["exporters"], preparation["side_files"]["likes"] = [], {}
        _upgrade_intervals(content)
    _keep_face_values(content["config"]["data"])
    _keep_fixed_weekends(content["config"]["data"])
    content["format_version"] = CHECKPOINT_VERSION


def upgrade_config(config: Any, version: int) -> None:
    if version < 2:
        _keep_plain_form(config.get("model"))
    if version < 3:
        _keep_face_values(config.get("data"))
        _keep_fixed_weekends(config.get("data"))


def _keep_face_values(data: Any) -> None:
    """Settings from before --data.cumulative took running totals as they stood, and so did their models."""
    if isinstance(data, dict):
        data.setdefault("cumulative", False)


def _keep_fixed_weekends(data: Any) -> None:
    if isinstance(data, dict):
        data.setdefault("fixed_weekends", bool(data.get("country")))


def _upgrade_intervals(content: Any) -> None:
    """The meters keep their intervals. Those of totals lay around sums of medians, and move to the mean."""
    state, preparation = content["state_dict"], content["preparation"]
    if (calibration := state.get("calibration")) is None:
        return
    levels = sorted(set(content["config"]["model"]["init_args"]["quantiles"]))
    state["mixture"] = calibration.new_tensor([[1, 0, 0, 0]] * len(levels))
    state["meter_factors"] = calibration.new_ones(len(preparation["series"]) + 1, len(levels))
    if (totals := state.get("total_calibration")) is not None and levels[0] <= 0.5 <= levels[-1]:
        low, high = sum(level <= 0.5 for level in levels) - 1, sum(level < 0.5 for level in levels)
        below, above = (NormalDist().inv_cdf(levels[at]) for at in (low, high))
        middle = totals[..., low].lerp(totals[..., high], below / (below - above) if low < high else 0.0)
        state["total_calibration"] = totals - middle[..., None]


def _keep_plain_form(model: Any) -> None:
    """Change a stored `model` section, and a Blend's members. What is malformed is left to the parser."""
    if not isinstance(model, dict) or not isinstance(settings := model.get("init_args"), dict):
        return
    if model.get("class_path") == "ProfileMLP":
        model["init_args"] = PLAIN_FORM | settings
    elif model.get("class_path") == "Blend":
        members = settings.get("members") or ["ProfileMLP", "LinearRegression"]
        settings["members"] = list(map(_plain_member, members)) if isinstance(members, list) else members


def _plain_member(member: object) -> object:
    entry = member if isinstance(member, dict) else {"model": member}
    return PLAIN_FORM | entry if entry.get("model") == "ProfileMLP" else member
