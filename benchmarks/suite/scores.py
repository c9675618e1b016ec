"""One model's errors over another's, on the windows that both have forecast."""

import numpy as np
import pandas as pd

from benchmarks.suite.tasks import SEEN_IN_OTHER_YEARS
from benchmarks.suite.trial import LEVELS, Trial
from metercast.lightning_modules.forecasts.scores import pinball

RESAMPLES = 2000


def scaled_errors(forecasts: np.ndarray, trial: Trial) -> np.ndarray:
    return np.asarray((trial.actual[..., None] - forecasts) / trial.scale[:, None, None])


def compare(own: np.ndarray, other: np.ndarray, trial: Trial) -> dict[str, object]:
    """Compare two models' scaled errors. `resampled` has the ratio for each resample of the days."""
    counts = np.isfinite(own[..., 1] + other[..., 1])
    sizes = [np.where(counts, np.abs(errors[..., 1]), 0) for errors in (own, other)]
    losses = [pinball(-errors[counts], np.zeros(counts.sum()), LEVELS).mean() for errors in (own, other)]
    is_covered, has_interval = (own[..., 0] >= 0) & (own[..., 2] <= 0), np.isfinite(own[..., 0])

    def ratio(chosen: np.ndarray | bool) -> float:
        above, below = ((size * chosen).sum() for size in sizes)
        return above / below if below else np.nan

    def coverage(chosen: np.ndarray | bool) -> float:
        return is_covered[points].mean() if (points := has_interval & chosen).any() else np.nan

    kinds, by_day = trial.kinds_of_day(), [size.sum(axis=(1, 2)) for size in sizes]
    known = np.flatnonzero(counts.any(axis=(1, 2)))
    days = np.random.default_rng([*trial.task.name.encode()]).choice(known, (RESAMPLES, len(known)))
    return {
        "windows": int(counts.any(axis=2).sum()),
        "mae_scaled": sizes[0].sum() / counts.sum(),
        "error": ratio(True),
        **{kind: ratio(chosen) for kind, chosen in kinds.items()},
        "pinball": losses[0] / losses[1],
        "coverage": coverage(True),
        "on holidays": coverage(kinds["holidays"]),
        "resampled": by_day[0][days].sum(axis=1) / by_day[1][days].sum(axis=1),
    }


def summary(table: pd.DataFrame) -> str:
    """Return the geometric means of some tasks. Each fleet that no weights have seen counts once."""
    table = table[~table["fleet"].isin(SEEN_IN_OTHER_YEARS)]
    if table.empty:
        return "no task counts"
    ratios = table.drop(columns=["task", "windows", "mae_scaled", "coverage", "on holidays", "resampled"])
    by_fleet = np.exp(np.log(ratios.set_index("fleet")).groupby("fleet").mean())
    resampled = pd.DataFrame(np.log(np.stack(table["resampled"])), table["fleet"]).groupby("fleet").mean()
    low, high = np.exp(resampled.mean().quantile([0.05, 0.95]))
    means = ", ".join(f"{name} {mean:.3f}" for name, mean in np.exp(np.log(by_fleet).mean()).dropna().items())
    worst = f"{by_fleet['error'].max():.2f} ({by_fleet['error'].idxmax()})"
    spread = f"The error's 90% interval is {low:.3f} to {high:.3f}, and its worst {worst}"
    return f"{len(by_fleet)} fleets: {means}. {spread}"
