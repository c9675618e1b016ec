"""A forecast's findings as users read them. They are collected in `lightning_modules.statuses.screen`."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from metercast.datamodules.errors import MOST_NAMED, list_names
from metercast.datamodules.notes import Note
from metercast.datamodules.screening.findings import Finding

MEANINGS = {
    "short": "they have too few readings",
    "suspect": "what they rest on looks wrong",
    "stale": "their readings stop before the origin",
    "fallback": "a simple rule stands in for the model",
    "none": "no readings before the origin, so the forecast is empty",
}
MOST_REASONS_SHOWN = 10


def notes_table(findings: Sequence[Finding], series: tuple[str, ...]) -> pd.DataFrame:
    """Return a row per meter and finding, in the order of the meters."""
    rows = np.concatenate([np.zeros(0, dtype=int), *(finding.rows for finding in findings)])
    order = np.argsort(rows, kind="stable")
    owners = np.repeat(np.arange(len(findings)), [len(finding.rows) for finding in findings])[order]
    reasons = [str(finding.reason) for finding in findings]
    columns = {
        "series": [series[row] for row in rows[order]],
        "status": [findings[owner].status for owner in owners],
        "reason": [reasons[owner] for owner in owners],
    }
    return pd.DataFrame(columns, dtype=str)


def describe_statuses(status: np.ndarray, findings: Sequence[Finding], series: tuple[str, ...]) -> list[Note]:
    """Return a note for each status but ok, the first reasons for suspecting a meter, and their remedies."""
    names, notes = np.array(series, dtype=object), []
    for name, meaning in MEANINGS.items():
        if meters := tuple(names[status == name]):
            notes.append(
                Note(
                    f"status_{name}", f"Status {name} ({meaning}): {list_names(meters, MOST_NAMED)}.", meters
                )
            )
    suspicions = [finding for finding in findings if finding.status == "suspect" and len(finding.rows)]
    suspicions.sort(key=lambda finding: -len(finding.rows))
    for finding in suspicions[:MOST_REASONS_SHOWN]:
        meters = tuple(names[finding.rows])
        notes.append(Note("suspect_reason", f"{list_names(meters, 5)}: " + finding.reason, meters))
    remedies = dict.fromkeys(finding.remedy for finding in suspicions if finding.remedy)
    return notes + [Note("suspect_remedy", remedy) for remedy in remedies]
