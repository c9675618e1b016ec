"""A long table's rows for some meters, read as they would be among those of the whole fleet."""

from collections import deque
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from metercast.datamodules.errors import InputError
from metercast.datamodules.loading.place import Site, locate
from metercast.datamodules.loading.steps import in_chosen_period, longest_interval
from metercast.datamodules.messages import Message
from metercast.datamodules.notes import Note
from metercast.datamodules.panel.panel import Panel
from metercast.datamodules.panel.units import conversion_factor
from metercast.datamodules.readers.cache import Load
from metercast.datamodules.readers.formats.documents import natural_order
from metercast.datamodules.readers.formats.frames import as_frame
from metercast.datamodules.readers.plan import ReadPlan
from metercast.datamodules.readers.questions import Question
from metercast.datamodules.readers.source import read_load
from metercast.datamodules.settings import DataSettings
from metercast.fleet.pieces import without_files
from metercast.fleet.survey import Survey
from metercast.forecasting.predictor import Predictor

SAMPLED_METERS, MOST_SAMPLED_ROWS = 8, 2**17
SAMPLE_MARK = "\N{INVISIBLE SEPARATOR}"
MOST_UNREADABLE = 50
"""Where more meters of one piece cannot be read, the fault is the table's."""
PARTS_TRIED = 15
"""A piece, its halves, its quarters and its eighths."""


class NoFleet(InputError):
    """The table's rows cannot be shared out by meter."""


@dataclass(frozen=True)
class RowReader:
    """Reads rows whose `key` column holds each meter's name, as a dictionary."""

    name: str
    kind: str
    key: str
    settings: DataSettings
    site: Site
    is_ordered: bool
    """Whether the order of the rows is that of the meters. Otherwise they are sorted by name."""
    plan: str | None
    """The text of the user's read plan, whose file a worker may not have."""
    unit: str | None = None
    sample: pa.Table | None = None
    """Some full meters that are read with every piece, so that none lacks the fleet's step and period."""

    @classmethod
    def of(cls, name: str, kind: str, key: str, settings: DataSettings, is_ordered: bool) -> "RowReader":
        site, plan = locate(settings), ReadPlan.of(settings.plan).to_yaml() if settings.plan else None
        settings = replace(
            without_files(settings), series_column=key, timezone=site.applied_to(settings).timezone
        )
        return cls(name, kind, key, settings, site, is_ordered, plan)

    def decide(
        self, _: Predictor, rows: pa.Table | None, __: None
    ) -> tuple[None, "RowReader | InputError | None"]:
        """Return the reader that follows this piece's plan, or why the piece has no readable part."""
        if rows is None:
            return None, None
        parts, errors = deque([rows]), list[InputError]()
        while parts and len(errors) < PARTS_TRIED:
            try:
                return None, self._following(part := parts.popleft())
            except (Question, NoFleet):
                raise
            except InputError as error:
                errors.append(error)
                parts += self._halves(part)
        return None, errors[0]

    def with_sample_of(self, _: Predictor, rows: pa.Table, unreadable: list[str]) -> tuple[None, "RowReader"]:
        """Return the reader with this piece's fullest meters in its sample too."""
        return None, self._sampling(self._without(rows, unreadable))

    def read(self, predictor: Predictor, rows: pa.Table | None, _: None) -> tuple[Panel, Survey]:
        """Return the chosen meters over the chosen period. One that cannot be read is empty."""
        assert self.sample is not None
        rows, unreadable = self.sample[:0] if rows is None else rows, dict[str, Message]()
        try:
            load = self._read(rows)
        except InputError as error:
            if not (unreadable := self._find_unreadable(rows)) or len(unreadable) > MOST_UNREADABLE:
                raise error from None
            load = self._read(self._without(rows, list(unreadable)))
        panel = in_chosen_period(load, self.site, self.settings, predictor.schema)
        if unnamed := unreadable.pop("", None):
            panel = panel.noting(
                Note("rows_unnamed", "Left out the rows that name no meter. " + unnamed, level="warning")
            )
        names = [name for name in panel.series if SAMPLE_MARK not in name] + list(unreadable)
        if not self.is_ordered:
            names.sort(key=natural_order)
        elif unreadable:
            order = {name: at for at, name in enumerate(self._meters(rows).to_pylist())}
            names.sort(key=lambda name: order.get(name, len(order)))
        listed, excluded = set(self.settings.series or names), set(self.settings.exclude or ())
        chosen = panel.with_series(tuple(name for name in names if name in listed and name not in excluded))
        survey = Survey.of(chosen, longest_interval(panel, load.long_intervals))
        left_out = tuple(name for name in names if name not in listed or name in excluded)
        return replace(chosen, notes=()), replace(survey, left_out=left_out, unreadable=unreadable)

    def _following(self, rows: pa.Table) -> "RowReader":
        panel = self._read(rows).panel
        (plan,) = ReadPlan.from_plain(panel.plan).tables
        if plan.fill_down or len(plan.having("meter")) != 1:
            problem = "No one column names the meter of each row of {name}. Give it as {data.series_column}."
            raise NoFleet(Message(problem, name=self.name))
        # What the plan does not bind is sniffed in each piece, where it could come out otherwise.
        fixed: dict[str, Any] = {name: getattr(plan, name) for name in ("stamps", "date_order", "decimal")}
        settings = replace(self.settings, earlier_plan=panel.plan, **fixed)
        return replace(self, settings=settings, unit=panel.unit)._sampling(rows)

    def _sampling(self, rows: pa.Table) -> "RowReader":
        counts = pc.value_counts(self._names(rows))
        sizes = counts.field("counts").to_numpy()
        fullest = np.argsort(-sizes, kind="stable")[:SAMPLED_METERS]
        fullest = fullest[: max(1, sizes[fullest].cumsum().searchsorted(MOST_SAMPLED_ROWS))]
        sample = rows.filter(pc.is_in(self._names(rows), counts.field("values").take(fullest)))
        mark = SAMPLE_MARK * (1 + (self.sample is not None))
        marked = pc.binary_join_element_wise(self._names(sample), mark, "").dictionary_encode()
        sample = sample.set_column(sample.column_names.index(self.key), self.key, marked)
        return replace(self, sample=_below(sample, self.sample))

    def _read(self, rows: pa.Table, name: str | None = None) -> Load:
        frame = as_frame(_below(rows, self.sample), name or self.name, self.kind)
        with TemporaryDirectory() as folder:
            Path(folder, "plan.yaml").write_text(self.plan or "", encoding="utf-8")
            load = read_load(replace(self.settings, path=frame, plan=self.plan and f"{folder}/plan.yaml"))
        panel = load.panel
        if not (self.unit and panel.unit) or panel.unit == self.unit:
            return load
        # Rows that state their unit were converted to the one that is commonest in this piece.
        if np.isnan(factor := conversion_factor(panel.unit, self.unit) or np.nan):
            raise InputError(
                f"{frame} is in {panel.unit}, which cannot be converted to the fleet's {self.unit}."
            )
        return replace(load, panel=replace(panel, load=panel.load * np.float32(factor), unit=self.unit))

    def _find_unreadable(self, rows: pa.Table) -> dict[str, Message]:
        """Halve the rows that fail until single meters do. The lines in a message count that meter's rows."""
        found, parts = dict[str, Message](), self._halves(rows) or [rows]
        while parts and len(found) <= MOST_UNREADABLE:
            meters = self._meters(part := parts.pop()).to_pylist()
            try:
                self._read(part, f"meter '{meters[0]}'")
            except InputError as error:
                if meters[1:]:
                    parts += self._halves(part)
                else:
                    found[meters[0]] = error.reason if isinstance(error, Question) else error.message
        return found

    def _halves(self, rows: pa.Table) -> list[pa.Table]:
        if len(meters := self._meters(rows)) < 2:
            return []
        is_first = pc.is_in(self._names(rows), meters[: len(meters) // 2])
        return [rows.filter(is_first), rows.filter(pc.invert(is_first))]

    def _without(self, rows: pa.Table, meters: list[str]) -> pa.Table:
        return rows.filter(pc.invert(pc.is_in(self._names(rows), pa.array(meters, pa.string()))))

    def _meters(self, rows: pa.Table) -> pa.Array:
        return pc.unique(self._names(rows))

    def _names(self, rows: pa.Table) -> pa.ChunkedArray:
        return rows[self.key].cast(pa.string())


def _below(rows: pa.Table, further: pa.Table | None) -> pa.Table:
    return rows if further is None else pa.concat_tables([rows, further], promote_options="permissive")
