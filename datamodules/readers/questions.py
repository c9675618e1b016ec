"""Right, or ask: the question where a file can be read in several ways, and a preview of each way."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from hashlib import sha256
from itertools import islice
from typing import Any, Self, TypeVar

import numpy as np

from metercast.datamodules.errors import InputError, list_names
from metercast.datamodules.messages import Message, Setting, Text
from metercast.datamodules.panel.panel import Panel
from metercast.datamodules.panel.timegrid import describe_duration
from metercast.datamodules.settings import SourceSettings, convert_setting

Result = TypeVar("Result")
ROWS_SHOWN = 3
MOST_CANDIDATES = 16
DEEPEST_QUESTION = 5


@dataclass(frozen=True)
class Candidate:
    """One way to read a file, with the settings that choose it and a preview of what it gives."""

    description: str
    settings: tuple[Setting, ...]
    series: tuple[str, ...] = ()
    first_rows: tuple[tuple[str, str, float], ...] = ()
    """The series, the timestamp and the value of the first readings."""
    daily_sum: float | None = None
    """The sum of the first series' values over an average day."""
    resolution: str = ""
    unit: str | None = None
    plan: Mapping[str, Any] | None = field(default=None, repr=False, compare=False)
    """The ReadPlan of this reading, as plain data."""

    @classmethod
    def giving(cls, description: str, **answer: str | Sequence[str]) -> Self:
        """Return the candidate that these data settings choose."""
        values = {name: value if isinstance(value, str) else tuple(value) for name, value in answer.items()}
        return cls(description, tuple(Setting(f"data.{name}", value) for name, value in values.items()))

    @property
    def answer(self) -> dict[str, Any]:
        """The settings as keyword arguments, such as `{"stamps": "end"}`."""
        values = {setting.name.removeprefix("data."): setting.value for setting in self.settings}
        return {name: list(value) if isinstance(value, tuple) else value for name, value in values.items()}

    def applied_to(self, settings: SourceSettings) -> SourceSettings:
        return replace(
            settings, **{name: convert_setting(name, value) for name, value in self.answer.items()}
        )

    def showing(self, panel: Panel) -> Self:
        """Return the candidate with a preview of the Panel that it gives."""
        row = int(panel.observed.any(axis=1).argmax())
        steps = np.flatnonzero(panel.observed[row])
        values, grid = panel.load[row, steps].astype(np.float64), panel.grid
        shown = zip(steps[:ROWS_SHOWN], values, strict=False)
        return replace(
            self,
            series=panel.series,
            first_rows=tuple(
                (panel.series[row], grid.label(step), float(f"{value:.7g}")) for step, value in shown
            ),
            daily_sum=float(values.mean()) * grid.steps_per_day if len(steps) else None,
            resolution=describe_duration(grid.resolution),
            unit=panel.unit,
            plan=panel.plan,
        )

    @property
    def preview(self) -> list[str]:
        """Lines that show the first readings and the daily sum."""
        if self.daily_sum is None:
            return []
        rows = [f"{series}  {time}  {value:.7g}" for series, time, value in self.first_rows]
        meters = f"; {len(self.series):,} series: {list_names(self.series, 4)}" if self.series[1:] else ""
        return [*rows, f"daily sum {self.daily_sum:,.7g}, in steps of {self.resolution}{meters}"]


class Question(InputError):
    """The evidence does not decide how to read a file. The settings of any candidate answer the question."""

    def __init__(self, reason: Text, candidates: Sequence[Candidate]) -> None:
        self.reason, self.candidates = Message.of(reason), tuple(candidates)
        message = self.reason + " Choose one:"
        for number, candidate in enumerate(self.candidates, start=1):
            settings = [piece for setting in candidate.settings for piece in (" ", setting)]
            preview = "".join(f"\n       {line}" for line in candidate.preview)
            message += Message.of(f"\n  {number}. {candidate.description}:", *settings, preview)
        super().__init__(message)

    def __reduce__(self) -> tuple[type[Self], tuple[Message, tuple[Candidate, ...]]]:
        return type(self), (self.reason, self.candidates)


def read_or_ask(
    read: Callable[[SourceSettings], Result], settings: SourceSettings, as_panel: Callable[[Result], Panel]
) -> Result:
    """Read, and put any question that sniffing has with a preview of each candidate.

    A candidate that leads to a further question is split, so that one answer settles everything. One that
    the file cannot be read by is dropped. If all that remain give the same readings, nothing is asked.
    """
    try:
        return read(settings)
    except Question as question:
        first = question.with_traceback(None)
    reasons, errors = {str(first.reason): first.reason}, list[InputError]()

    def complete(question: Question, before: Candidate, depth: int) -> Iterator[tuple[bytes, Candidate]]:
        for option in question.candidates:
            description = "; ".join(filter(None, (before.description, option.description)))
            candidate = Candidate.giving(description, **before.answer | option.answer)
            try:
                panel = as_panel(read(candidate.applied_to(settings)))
            except Question as further:
                if depth < DEEPEST_QUESTION and candidate.answer != before.answer:
                    reasons.setdefault(str(further.reason), further.reason)
                    yield from complete(further, candidate, depth + 1)
            except InputError as error:
                errors.append(error)
            else:
                yield _fingerprint(panel), candidate.showing(panel)

    distinct: dict[bytes, Candidate] = {}
    for fingerprint, candidate in islice(complete(first, Candidate("", ()), 1), MOST_CANDIDATES):
        distinct.setdefault(fingerprint, candidate)
    if not (candidates := list(distinct.values())):
        if not errors:
            raise first
        raise (
            errors[0]
            if len(set(map(str, errors))) == 1
            else InputError(first.reason + " " + errors[0].message)
        )
    if len(candidates) == 1:
        return read(candidates[0].applied_to(settings))
    # A model from before there were plans has answered by the meters that it was trained on.
    trained = set((settings.earlier_plan or {}).get("meters", ()))
    if known := [candidate for candidate in candidates if trained & set(candidate.series)]:
        return read(known[0].applied_to(settings))
    spaced = [piece for reason in reasons.values() for piece in (" ", reason)]
    raise Question(Message.of(*spaced[1:]), candidates)


def _fingerprint(panel: Panel) -> bytes:
    return sha256(np.ascontiguousarray(panel.load).data).digest() + repr((panel.grid, panel.unit)).encode()
