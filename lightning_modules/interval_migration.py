"""Bring the intervals of a checkpoint from before version 6 to the present format."""

from statistics import NormalDist
from typing import Any


def upgrade_intervals(content: Any) -> None:
    """The meters keep their intervals. Those of totals lay around sums of medians, and move to the mean."""
    state, preparation = content["state_dict"], content["preparation"]
    preparation["exporters"], preparation["side_files"]["likes"] = [], {}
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
