"""Why a meter's forecast is not `ok`."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np

Status = Literal["ok", "short", "suspect", "stale", "fallback", "none"]
"""Of several, a meter has the last."""


@dataclass(frozen=True)
class Finding:
    rows: np.ndarray
    """The rows of the Panel that it concerns."""
    status: Status
    reason: str
    """A sentence that holds for each of them."""


def statuses(findings: Iterable[Finding], meters: int) -> np.ndarray:
    order, worst = get_args(Status), np.zeros(meters, dtype=int)
    for finding in findings:
        worst[finding.rows] = np.maximum(worst[finding.rows], order.index(finding.status))
    return np.array(order)[worst]


def without_rows(findings: Iterable[Finding], rows: np.ndarray) -> list[Finding]:
    dropped = set(rows.tolist())
    return [
        replace(each, rows=each.rows[[row not in dropped for row in each.rows.tolist()]]) for each in findings
    ]
