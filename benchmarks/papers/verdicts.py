"""Each arm's test error, and each claim's ratio of errors with its interval and its verdict."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.papers.arms import Arm, Claim, Experiment
from metercast.scoring.significance import wilcoxon
from metercast.storage.run_folder import RunFolder

RESAMPLES, LEVEL = 4000, 0.95


@dataclass(frozen=True)
class Errors:
    """An arm's test errors, with a column per run."""

    overall: list[float]
    by_series: pd.DataFrame
    by_origin: pd.DataFrame
    """Origins are pooled by week."""


def read_errors(arm: Arm, folder: Path, metric: str) -> dict[str, Errors]:
    """Return the errors of the arm's finished runs. Folds count only once all have finished."""
    runs = [RunFolder(folder / arm.name / str(run) / "run") for run in range(arm.runs)]
    runs = [run for run in runs if run.finished]
    if len(runs) < max(1, arm.folds):
        return {}
    meters = [pd.read_csv(run.path / "per_series.csv", dtype={"series": str}) for run in runs]
    meters = [table.set_index("series") for table in meters]
    by_series = pd.concat([table[metric] for table in meters], axis=1, ignore_index=True)
    if arm.folds:
        is_seen = pd.concat([table["seen"] for table in meters], axis=1, ignore_index=True)
        kinds = {"seen": by_series.where(is_seen), "unseen": by_series.mask(is_seen)}
        means = {f"{arm.name}, {kind}": table.mean(axis=1).to_frame() for kind, table in kinds.items()}
        return {name: Errors([table[0].mean()], table, pd.DataFrame()) for name, table in means.items()}
    weeks = []
    for run in runs:
        rows = pd.read_parquet(run.path / "errors.parquet").query("part == 'test' and points > 0")
        rows = rows.dropna(subset="origin").reindex(columns=["origin", metric])
        weeks.append(rows[metric].groupby((rows["origin"] - rows["origin"].min()).dt.days // 7).mean())
    overall = [run.metrics["test"][metric] for run in runs]
    return {arm.name: Errors(overall, by_series, pd.concat(weeks, axis=1, ignore_index=True))}


def judge(claim: Claim, errors: dict[str, Errors]) -> dict[str, object]:
    """Resample each arm's seeds, and for both arms alike the weeks or the meters."""
    pair, random = [errors[claim.arm], errors[claim.other]], np.random.default_rng(0)
    own, other = (getattr(side, f"by_{claim.over}").dropna() for side in pair)
    own, other = own.align(other, join="inner", axis=0)
    units = random.integers(len(own), size=(RESAMPLES, len(own), 1))

    def resampled(table: pd.DataFrame) -> np.ndarray:
        seeds = random.integers(table.shape[1], size=(RESAMPLES, 1, table.shape[1]))
        return np.asarray(table.to_numpy()[units, seeds].mean(axis=(1, 2)))

    low, high = np.quantile(resampled(own) / resampled(other), [(1 - LEVEL) / 2, (1 + LEVEL) / 2])
    differences = (pair[0].by_series.mean(axis=1) - pair[1].by_series.mean(axis=1)).dropna()
    return {
        "claim": f"{claim.arm} < {f'{claim.within} x ' * (claim.within != 1)}{claim.other}",
        "ratio": f"{own.mean(axis=None) / other.mean(axis=None):.2f} ({low:.2f} to {high:.2f})",
        "verdict": "held" if high < claim.within else "did not hold" if low > claim.within else "undecided",
        "meters won": f"{(differences < 0).sum()} of {len(differences)}",
        "Wilcoxon's p": f"{wilcoxon(differences.to_numpy()):.1g}",
    }


def report(experiment: Experiment, folder: Path) -> str:
    errors: dict[str, Errors] = {}
    for arm in experiment.arms:
        errors |= read_errors(arm, folder, experiment.metric)
    lines = [
        f"{name:<32}{np.mean(own.overall):.4f}  ({', '.join(f'{error:.4f}' for error in own.overall)})"
        for name, own in errors.items()
    ]
    verdicts = [judge(claim, errors) for claim in experiment.claims if {claim.arm, claim.other} <= {*errors}]
    lines += [pd.DataFrame(verdicts).to_string(index=False)] * bool(verdicts)
    return "\n".join([f"\n{experiment.name}: test {experiment.metric}", *lines, ""]) * bool(lines)
