"""How much of each part of the data the covariates cover, and what about them is in doubt there."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np

from metercast.datamodules.covariates.checks import CONTEXT_DAYS, CovariateCheck, covariate_norms
from metercast.datamodules.covariates.findings import describe_doubts, issue_ages
from metercast.datamodules.errors import list_names
from metercast.datamodules.notes import log, log_notes
from metercast.datamodules.panel.panel import Covariate, take_steps
from metercast.datamodules.preparation.splits import Part
from metercast.datamodules.screening.weather import CovariateAnomaly
from metercast.datamodules.windows.windowed import WindowedData

ENOUGH = 0.9
"""The share of a part that a covariate must cover for its gaps to go unmentioned."""
MOST_ORIGINS, MOST_ROWS = 200, 100
"""The size of the sample by which issued forecasts are judged."""


def announce_covariates(data: WindowedData, parts: Iterable[Part]) -> None:
    """Say how much of each part the covariates cover, and note what is missing or in doubt."""
    parts, names_by_shares = list(parts), defaultdict(list)
    for covariate in data.panel.covariates:
        shares = (f"{_percent(_coverage(covariate, data, part))} of the {part} part" for part in parts)
        names_by_shares[list_names(shares)].append(covariate.name)
    for text, names in names_by_shares.items():
        log.info(f"There is {list_names(names, 4)} for {text}")
    norms = list(covariate_norms(data.panel, data.preparation))
    log_notes(f"{gap} Give --data.covariates for that period too." for gap in _gaps(norms, data, parts))
    for part in parts if data.settings.screen else ():
        doubts = ((norm.covariate.name, doubt) for norm in norms for doubt in _part_doubts(norm, data, part))
        log_notes(f"In the {part} part: {reason}" for _, reason in describe_doubts(doubts))


def covariate_labels(data: WindowedData, parts: Iterable[Part]) -> dict[str, str]:
    """Return the labels of these parts' scores, each with its reason."""
    parts, labels = list(parts), {}
    norms = list(covariate_norms(data.panel, data.preparation))
    known = [
        norm.covariate.name
        for norm in norms
        if norm.covariate.taken_as_known
        and any(_coverage(norm.covariate, data, part) > 0.5 for part in parts)
    ]
    if known:
        labels["weather known"] = (
            f"The model saw the given {list_names(known, 3)} over each horizon. Observed weather "
            "flatters it; a file of forecasts with an `issued` column does not."
        )
    if gaps := list(_gaps(norms, data, parts)):
        labels["weather missing"] = " ".join(gaps)
    return labels


def _coverage(covariate: Covariate, data: WindowedData, part: Part) -> float:
    if covariate.known_ahead and covariate.issues and len(cutoffs := _sampled_cutoffs(data, part)):
        series = np.tile(_sampled_rows(covariate), (len(cutoffs), 1))
        return float(
            np.mean(~np.isnan(covariate.seen_from(series, cutoffs, data.span, data.timing.delay_steps)))
        )
    steps = data.split.steps(part)
    known = np.count_nonzero(~np.isnan(covariate.values[:, steps.start : steps.stop]))
    return known / max(1, len(covariate.values) * len(steps))


def _gaps(norms: list[CovariateCheck], data: WindowedData, parts: list[Part]) -> Iterator[str]:
    names_by_lack = defaultdict(list)
    for norm in norms:
        shares = {part: _coverage(norm.covariate, data, part) for part in parts}
        enough = ENOUGH * (1 - norm.climate.usual_lack if norm.climate.usual_lack < 1 else 1)
        lacks = [
            f"{_percent(1 - share) if share else 'all'} of the {part} part"
            for part, share in shares.items()
            if share < enough
        ]
        if lacks:
            names_by_lack[", ".join(lacks)].append(norm.covariate.name)
    for lack, names in names_by_lack.items():
        yield f"There is no {list_names(names, 4)} for {lack}, so an earlier day or the average stands in."


def _part_doubts(norm: CovariateCheck, data: WindowedData, part: Part) -> Iterator[CovariateAnomaly]:
    """Yield the first doubt of each kind."""
    covariate, steps, context = norm.covariate, data.split.steps(part), CONTEXT_DAYS * norm.grid.steps_per_day
    kinds = set()
    for start in steps[::context]:
        first = max(0, start - context // 2)
        values = take_steps(covariate.values, first, min(start + context, steps.stop))
        for doubt in norm.doubts(values, first, max(0, start - first - 1)):
            if doubt.kind not in kinds:
                kinds.add(doubt.kind)
                yield doubt
    if covariate.known_ahead and covariate.issues and len(cutoffs := _sampled_cutoffs(data, part)):
        too_old = issue_ages(norm, data, _sampled_rows(covariate), cutoffs) > 0
        if too_old.mean() > 1 - ENOUGH:
            problem = f"has no recent issue for {_percent(too_old.mean())} of the forecasts"
            yield CovariateAnomaly("age", norm.matters, problem, "Give --data.covariates all issues.")


def _sampled_cutoffs(data: WindowedData, part: Part) -> np.ndarray:
    schedule = data.timing.within(data.split.steps(part))
    return data.thin(schedule, MOST_ORIGINS).cutoffs


def _sampled_rows(covariate: Covariate) -> np.ndarray:
    return np.arange(0, len(covariate.values), -(-len(covariate.values) // MOST_ROWS))


def _percent(share: float) -> str:
    """Round, but never to all or nothing."""
    return f"{np.clip(share, 0.01, 0.99) if 0 < share < 1 else share:.0%}"
