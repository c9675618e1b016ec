"""Why a meter's forecast is not `ok`."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np

from metercast.datamodules.messages import Text

Status = Literal["ok", "short", "suspect", "stale", "fallback", "none"]
"""Of several, a meter has the last."""


@dataclass(frozen=True)
class Finding:
    rows: np.ndarray
    """The rows of the Panel that it concerns."""
    status: Status
    reason: Text
    """A sentence that holds for each of them."""
    remedy: Text = ""
    """What to do for a user who knows better."""


def statuses(findings: Iterable[Finding], meters: int) -> np.ndarray:
    order, worst = get_args(Status), np.zeros(meters, dtype=int)
    for finding in findings:
        worst[finding.rows] = np.maximum(worst[finding.rows], order.index(finding.status))
    return np.array(order)[worst]


def without_rows(findings: Iterable[Finding], rows: np.ndarray) -> list[Finding]:
    dropped = set(rows.tolist())
    return [
        replace(finding, rows=finding.rows[[row not in dropped for row in finding.rows.tolist()]])
        for finding in findings
    ]
