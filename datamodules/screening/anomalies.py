"""Recent readings that may be true or a fault. A forecast that rests on them is `suspect`."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Literal

Kind = Literal[
    "dead",
    "stuck",
    "flat",
    "clock",
    "low",
    "high",
    "spike",
    "catch_up",
    "jump",
    "leap",
    "replaced",
    "level",
    "sign",
    "running_total",
    "scale",
]
UNIT_RATIO = 20
"""Readings that are off by this factor have another unit, or are no readings."""


@dataclass(frozen=True)
class Anomaly:
    row: int
    kind: Kind
    first: int
    stop: int
    size: float
    """A dead or stuck meter's value, a clock's delay in hours, or else how far off the readings are."""
    ongoing: bool = False
    times: int = 1
    """How often it occurs between `first` and `stop`. See `episodes`."""

    @property
    def steps(self) -> int:
        return self.stop - self.first

    @property
    def could_multiply(self) -> bool:
        """Whether, if it is a fault, it costs a total more than this meter's own share."""
        is_outsized = self.kind in ("spike", "catch_up", "level", "scale") and self.size > UNIT_RATIO
        return is_outsized or self.kind in ("sign", "running_total")

    def describe(self, when: str, unit: str | None = None) -> str:
        """Return a sentence about its meter. `when` is a phrase such as "for 3 days"."""
        size, in_unit = self.size, f" {unit}" if unit else ""
        when = when if self.times == 1 else f"{self.times} times {when}"
        what = {
            "dead": f"are {'almost ' if size else ''}zero {when}",
            "stuck": f"are stuck {when}" if self.times > 1 else f"are stuck at {size:.6g}{in_unit} {when}",
            "flat": f"follow a straight line {when}",
            "clock": f"run about {abs(size):.0f} hours {'late' if size > 0 else 'early'} {when}",
            "jump": f"are suddenly far {'higher' if size > 0 else 'lower'} than expected {when}",
            "low": f"are far lower than at that time on earlier days, {when}",
            "high": f"are far higher than at that time on earlier days, {when}",
            "spike": f"are up to {size:,.{1 if size < 10 else 0}f} times its earlier highest {when}",
            "catch_up": f"hold the load of the gaps before them {when}",
            "leap": f"leap away from what was expected {when}",
            "replaced": f"leap away from what was expected {when}",
            "level": f"are about {float(f'{size:.2g}'):,g} times its earlier level {when}",
            "sign": f"have the other sign {when}",
            "running_total": f"only rise {when}, as a running total does",
            "scale": f"are about {size:.4g} times those of the training {when}",
        }[self.kind]
        return f"Its readings {what}."


def episodes(anomalies: Iterable[Anomaly], day: int) -> Iterator[tuple[Anomaly, int]]:
    """Join a meter's anomalies of one kind that are under a day apart. Yield each with the steps at fault."""
    joined, steps = None, 0
    for anomaly in sorted(anomalies, key=lambda anomaly: (anomaly.row, anomaly.kind, anomaly.first)):
        if (
            joined
            and (joined.row, joined.kind) == (anomaly.row, anomaly.kind)
            and anomaly.first < joined.stop + day
        ):
            steps += max(0, anomaly.stop - max(anomaly.first, joined.stop))
            times, size = joined.times + (anomaly.first >= joined.stop), max(joined.size, anomaly.size)
            last = max(joined, anomaly, key=lambda anomaly: anomaly.stop)
            joined = replace(last, first=joined.first, size=size, times=times)
            continue
        if joined:
            yield joined, steps
        joined, steps = anomaly, anomaly.steps
    if joined:
        yield joined, steps
