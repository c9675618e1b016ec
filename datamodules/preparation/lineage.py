"""The readings that a model and its ancestors have seen, which `test` must never score."""

from collections.abc import Iterable
from dataclasses import dataclass

from datamodules.panel.panel import Panel


@dataclass(frozen=True)
class SeenPeriod:
    series: tuple[str, ...]
    start: str | None
    end: str
    """The first time that was neither trained nor validated on."""

    def shared_with(self, panel: Panel, first: int) -> list[str]:
        """Return the period's meters that the Panel has, if it overlaps the steps from `first` on."""
        start, end = (
            panel.grid.first_step_from(time or panel.grid.label(0), "The checkpoint's time")
            for time in (self.start, self.end)
        )
        present = set(panel.series) if first < end and start < panel.steps else set()
        return [name for name in self.series if name in present]


def first_unseen_step(periods: Iterable[SeenPeriod], panel: Panel, first: int) -> int:
    ends = [period.end for period in periods if period.shared_with(panel, first)]
    return max((panel.grid.first_step_from(end, "The checkpoint's time") for end in ends), default=first)
