"""Why a meter's forecast is not `ok`."""

from dataclasses import dataclass
from typing import Literal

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
