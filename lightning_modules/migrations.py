"""All migrations: they bring what an earlier release stored up to the present format, in memory.

They lie here because a Forecaster loads its own checkpoints. Reading a config must not import torch.
"""

import math
from collections.abc import Iterable
from statistics import NormalDist
from typing import Any

CHECKPOINT_VERSION = 7
CONFIG_VERSION = 4
SETTINGS_BEFORE_CHECKPOINT_3 = {
    "ProfileMLP": {"most_profiles": None},
    "LinearRegression": {"most_windows": None},
}
"""What the models did before they had these settings."""
PLAIN_FORM = {"block_layers": 2, "compress_peaks": False, "like_days": False}
"""The only form that ProfileMLP had before checkpoint version 4 and config version 2."""
EARLIER_MEMBERS = ("ProfileMLP", "LinearRegression")
"""The members of a Blend that named none, before checkpoint version 7 and config version 4."""
CALIBRATION_BEFORE_7 = {
    "calibration": "corrections",
    "total_calibration": "totals",
    "mixture": "mixture",
    "meter_factors": "meter_factors",
}
DELETED_SETTINGS = ("augment_scale", "augment_noise", "augment_mix")


def upgrade_checkpoint(content: Any) -> None:
    """Take a checkpoint through each later version in turn."""
    steps = (_to_version_2, _to_version_3, _to_version_4, _to_version_5, _to_version_6, _to_version_7)
    for version, step in enumerate(steps, start=2):
        if content["format_version"] < version:
            step(content)
    content["format_version"] = CHECKPOINT_VERSION


def upgrade_config(config: Any, version: int) -> None:
    """Upgrade a config.yaml. Whatever is malformed in it is left for the parser to refuse."""
    if version < 2:
        _keep_plain_form(config.get("model"))
    if isinstance(data := config.get("data"), dict):
        if version < 3:
            _keep_early_defaults(data)
        if version < 4:
            _upgrade_data_settings(data)
    if version < 4:
        _keep_members_and_weights(config.get("model"))


def plan_of_older_files(meters: Iterable[str]) -> dict[str, Any]:
    """Return what stands in for the read plan of an earlier checkpoint or archive: the meters' names."""
    return {"format_version": 1, "meters": list(meters)}


def _to_version_2(content: Any) -> None:
    preparation = content["preparation"]
    preparation.update(holidays=[], input_scaler=preparation["scaler"], pooled=False, held_out=[])
    preparation.update(start=None, middle_year=0.0)
    preparation["grouping"]["centres"] = None


def _to_version_3(content: Any) -> None:
    preparation, model = content["preparation"], content["config"]["model"]
    preparation.update(span=content["config"]["data"]["horizon"], groups={}, ancestors=[], typical_sizes={})
    preparation.update(naive_error=preparation["scaler"]["mean"] * math.nan, stated_unit="")
    model["init_args"] |= SETTINGS_BEFORE_CHECKPOINT_3.get(model["class_path"], {})
    if (best := content["state_dict"].get("selection.best")) is not None:
        content["state_dict"]["selection.best_step"] = best.new_full(best.shape, -1).long()


def _to_version_4(content: Any) -> None:
    _keep_plain_form(content["config"]["model"])


def _to_version_5(content: Any) -> None:
    no_copy = {"fingerprints": {}, "stations": {}, "series": [], "start": "", "covariates": []}
    content["preparation"]["side_files"] = no_copy


def _to_version_6(content: Any) -> None:
    from metercast.datamodules.covariates.names import measure_in

    preparation = content["preparation"]
    names = [scale["name"] for scale in preparation["covariates"]]
    for covariate, _ in preparation["side_files"]["covariates"]:
        covariate["measure"] = {"quantity": None, "unit": None}
    for scale in preparation["covariates"]:
        scale["measure"] = vars(measure_in(scale["name"], names))
        scale["climate"] = _stats_from_copy(scale["name"], preparation) or _stats_from_scaler(scale["scaler"])
    preparation["exporters"], preparation["side_files"]["likes"] = [], {}
    _upgrade_intervals(content)


def _to_version_7(content: Any) -> None:
    config = content["config"]
    _keep_early_defaults(config["data"])  # Some files of version 6 lack these settings too.
    _upgrade_data_settings(config["data"])
    _keep_members_and_weights(config["model"])
    content["preparation"]["holidays"] = dict.fromkeys(content["preparation"]["holidays"], "")
    for scale in content["preparation"]["covariates"]:
        scale["stats"] = scale.pop("climate")
    _gather_calibration(content)
    content["preparation"]["plan"] = plan_of_older_files(content["preparation"]["series"])


def _gather_calibration(content: Any) -> None:
    """Move the calibration's tensors into one module. Without an interval there was nothing to calibrate."""
    state, levels = content["state_dict"], content["config"]["model"]["init_args"].get("quantiles") or ()
    parts = {new: state.pop(old) for old, new in CALIBRATION_BEFORE_7.items() if old in state}
    if set(levels) - {0.5} and parts:
        parts["is_fitted"] = parts["corrections"].any()
        state.update({f"calibration.{name}": tensor for name, tensor in parts.items()})


def _stats_from_copy(name: str, preparation: Any) -> Any:
    """Work out a covariate's statistics from the checkpoint's copy of it, unless that was cut short."""
    import pandas as pd

    from metercast.datamodules.covariates.stats import CovariateStats
    from metercast.datamodules.panel.panel import Covariate
    from metercast.datamodules.panel.timegrid import TimeGrid
    from metercast.datamodules.plain import from_plain, to_plain

    copy = preparation["side_files"]
    stored = next((covariate for covariate, _ in copy["covariates"] if covariate["name"] == name), None)
    if not stored or not preparation["start"]:
        return None
    times = (copy["start"], preparation["start"], preparation["validation_start"])
    first, start, end = pd.to_datetime(times, format="ISO8601", utc=True).tz_localize(None)
    grid = TimeGrid(first, pd.Timedelta(preparation["resolution"]), preparation["timezone"])
    steps = range((end - first) // grid.resolution)
    return (
        to_plain(CovariateStats.fit(from_plain(Covariate, stored), steps, grid)) if first <= start else None
    )


def _stats_from_scaler(scaler: Any) -> Any:
    """Take three deviations for the range, and at least 1, as a rare flag has hardly any deviation."""
    varies = ~scaler["deviation"].isnan()
    if not varies.any():
        return None
    mean, reach = scaler["mean"][varies], (3 * scaler["deviation"][varies]).clamp(min=1)
    low, high = float((mean - reach).min()), float((mean + reach).max())
    return {"low": low, "mean": float(mean.mean()), "high": high, "monthly": mean.new_full((3, 12), math.nan)}


def _keep_early_defaults(data: dict[str, Any]) -> None:
    """Before these settings, running totals were taken as they stood, and every weekend was the same."""
    data.setdefault("cumulative", False)
    data.setdefault("fixed_weekends", bool(data.get("country")))


def _upgrade_data_settings(data: dict[str, Any]) -> None:
    for name in DELETED_SETTINGS:
        data.pop(name, None)
    data["calendar_version"] = 1 if data.pop("fixed_weekends", False) else 2
    if data.get("meters"):
        data["location"] = "none"  # Coordinates in the table of meters fetched no weather, and must not now.


def _keep_members_and_weights(model: Any) -> None:
    """Write out the defaults of a stored `model` section that have changed since."""
    if not isinstance(model, dict) or not isinstance(settings := model.get("init_args"), dict):
        return
    if model.get("class_path") == "DayTransformer":
        model["init_args"] = _with_first_weights(settings)
    elif model.get("class_path") == "Blend":
        members = settings.get("members") or list(EARLIER_MEMBERS)
        settings["members"] = list(map(_pinned_member, members)) if isinstance(members, list) else members


def _pinned_member(member: object) -> object:
    entry = member if isinstance(member, dict) else {"model": member}
    return _with_first_weights(entry) if entry.get("model") == "DayTransformer" else member


def _with_first_weights(settings: dict[str, Any]) -> dict[str, Any]:
    means_the_newest = settings.get("weights", "pretrained") == "pretrained"
    return settings | {"weights": "pretrained-1"} if means_the_newest else settings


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
        members = settings.get("members") or list(EARLIER_MEMBERS)
        settings["members"] = list(map(_plain_member, members)) if isinstance(members, list) else members


def _plain_member(member: object) -> object:
    entry = member if isinstance(member, dict) else {"model": member}
    return PLAIN_FORM | entry if entry.get("model") == "ProfileMLP" else member
