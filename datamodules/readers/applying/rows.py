"""Any layout as rows of a time, a series and values."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from metercast.datamodules.errors import InputError, list_names
from metercast.datamodules.messages import Message, Setting, Text, count
from metercast.datamodules.panel.timegrid import DAY, HOUR, describe_duration
from metercast.datamodules.panel.units import conversion_factor, parse_unit
from metercast.datamodules.readers.parsing import headers
from metercast.datamodules.readers.parsing.day_rows import find_day_columns
from metercast.datamodules.readers.parsing.numbers import MISSING, parse_numbers
from metercast.datamodules.readers.parsing.stamps import Stamps
from metercast.datamodules.readers.plan import TablePlan
from metercast.datamodules.readers.table import NotReadings, Source, Table, as_text, from_codes

DAY_ROW_VALUE = "load"
"""The name of the values in a table with a row per day."""
SHORTEST_STRETCH = 12 * HOUR
"""Longer readings are a change of step if they go on for so long."""
MOST_NARROW_COLUMNS = 16


@dataclass(frozen=True)
class Readings:
    table: Table
    plan: TablePlan
    lines: pd.Index
    stamps: Stamps
    series: np.ndarray
    """[rows]: an index into `names`."""
    names: list[tuple[str, str]]
    """The meter and the channel, each empty where the table has none."""
    columns: list[str]
    values: np.ndarray
    """[rows, columns]"""
    issued: Stamps | None = None

    @property
    def source(self) -> Source:
        return self.table.source

    @property
    def are_ends(self) -> bool:
        """Whether the stamps have yet to be moved from the ends of their intervals to the starts."""
        return self.plan.stamps == "end" and not self.stamps.are_intervals

    def only(self, chosen: np.ndarray) -> "Readings":
        if chosen.all():
            return self
        rows = np.flatnonzero(chosen)
        taken = replace(self, lines=self.lines[rows], series=self.series[rows], values=self.values[rows])
        return replace(taken, stamps=self.stamps.take(rows), issued=self.issued and self.issued.take(rows))

    def written(self, row: int) -> str:
        """Return a row's time as the file has it."""
        columns = self.plan.having(
            "time", "year", "month", "day", "clock", "zone", "interval", "subinterval", "minute"
        )
        cells = self.table.cells.loc[[self.lines[row]], columns]
        return (" ".join(map(str, cells.iloc[0].dropna())) if len(cells) == 1 else "") or str(
            self.stamps.times[row]
        )

    def refusal(self, row: int, problem: Text) -> InputError:
        return self.source.refusal(self.lines[row], self.written(row), problem)


def parse_conditions(table: Table, conditions: list[str] | None) -> dict[tuple[str, str], list[str]]:
    """Return the values that conditions such as Type=Electricity list for each column and relation."""
    tests: dict[tuple[str, str], list[str]] = {}
    for condition in conditions or ():
        if not (parts := re.fullmatch(r"(.+?)(!?=)(.*)", condition)):
            problem = "{data.where} cannot test '{condition}'. Write it like [Type=Electricity]."
            raise InputError(Message(problem, condition=condition))
        tests.setdefault((table.column(parts[1], "data.where"), parts[2]), []).append(parts[3].strip())
    return tests


def matching_rows(table: Table, where: list[str] | None) -> Table:
    """Return the rows that match. Of several values for one column, any will do."""

    def select() -> Table:
        selected = table
        for (column, relation), values in parse_conditions(table, where).items():
            labels = selected.labels(column)
            if not len(rows := np.flatnonzero(_has_label(labels, values) == (relation == "="))):
                problem = f"No row of {table.source.path} has {column}{relation}{list_names(values)} "
                raise NotReadings(
                    problem
                    + Message(
                        "({data.where}). That column holds {labels}.", labels=list_names(labels.categories, 8)
                    )
                )
            selected = selected.only(rows)
        return selected

    return table.once(("where", *where), select) if where else table


def _has_label(labels: pd.Categorical, wanted: list[str]) -> np.ndarray:
    return np.asarray(
        labels.categories.str.casefold().isin([label.casefold() for label in wanted])[labels.codes]
    )


def read_rows(table: Table, stamps: Stamps, plan: TablePlan, strict: bool = True) -> Readings:
    """Return the values of the load and of the covariates. A row per day becomes a row per interval."""
    if (channel := plan.column("channel")) and plan.channels:
        is_read = _has_label(table.labels(channel), [*plan.signs, *(plan.covariate_channels or ())])
        if not is_read.any():
            raise NotReadings(f"{table.source.path} has none of the channels {list_names(plan.signs, 8)}.")
        table, stamps = table.only(rows := np.flatnonzero(is_read)), stamps.take(rows)
    days = find_day_columns(plan.having("day_column"))
    columns = days.names if days else plan.having("load", "covariate")
    # Half the memory does for a wide table, unless running totals need every digit.
    dtype = np.float32 if len(columns) > MOST_NARROW_COLUMNS and plan.cumulative is False else np.float64
    values = parse_numbers(table, columns, plan.decimal or "point", dtype, strict)
    values = _with_status_gaps(table, plan, _in_one_unit(table, plan, values))
    lines, (series, names) = table.cells.index, _series(table, plan)
    if days:
        lines, series = lines.repeat(len(columns)), series.repeat(len(columns))
        stamps, columns, values = (
            days.stamps(stamps, plan.stamps or "start"),
            [DAY_ROW_VALUE],
            values.reshape(-1, 1),
        )
    return Readings(table, plan, lines, stamps, series, names, columns, values)


def key_labels(table: Table, plan: TablePlan, column: str) -> pd.Categorical:
    """Return the labels of a column of meters or channels, filled down where the plan says so."""
    labels = table.labels(column)
    if not plan.fill_down or "" not in labels.categories:
        return labels
    above = np.maximum.accumulate(np.where(labels != "", np.arange(len(labels)), 0))
    codes, used = pd.factorize(labels.codes[above])
    return from_codes(pd.Series(labels.categories[used]), codes)


def _series(table: Table, plan: TablePlan) -> tuple[np.ndarray, list[tuple[str, str]]]:
    codes, names = np.zeros(len(table.cells), np.int8), [("", "")]
    for column in plan.having("meter", "channel"):
        labels, is_channel = key_labels(table, plan, column), plan.columns[column] == "channel"
        texts = labels.categories.tolist()
        if "" in texts and not is_channel:
            row = table.cells.iloc[int(np.argmax(labels == "")), :8]
            problem = f"names no meter in column '{column}'. Fill it in, or delete the row."
            raise table.source.refusal(row.name, ",".join(as_text(row)), problem)
        if len(names) > 1:
            codes, pairs = pd.factorize(codes.astype(np.int64) * len(texts) + labels.codes)
        else:
            codes, pairs = labels.codes, np.arange(len(texts))
        extended = [(names[pair // len(texts)][0], texts[pair % len(texts)]) for pair in pairs]
        names = extended if is_channel else [("/".join(filter(None, pair)), "") for pair in extended]
    return codes, names


def _in_one_unit(table: Table, plan: TablePlan, values: np.ndarray) -> np.ndarray:
    """Convert the load from the unit that each row states to the plan's."""
    loads, wanted = plan.having("day_column") or plan.having("load"), plan.file_unit
    if not wanted or not plan.having("unit"):
        return values
    owners = [table.beside(name, plan.having("unit")) for name in loads]
    for column in filter(None, dict.fromkeys(owners)):
        labels = table.labels(column)
        units = [
            wanted if label.lower() in MISSING else headers.unit_in(label) or parse_unit(label)
            for label in labels.categories
        ]
        factors = np.array([conversion_factor(unit, wanted) for unit in units], values.dtype)[labels.codes]
        if plan.covariate_channels and (channel := plan.column("channel")):
            factors[_has_label(table.labels(channel), plan.covariate_channels)] = 1
        if np.isnan(factors).any():
            row = int(np.isnan(factors).argmax())
            others = Setting("data.where", (f"{column}!={labels[row]}",))
            problem = "cannot be converted to {wanted}, the unit of the other rows. {others} keeps those."
            raise table.refusal(column, row, Message(problem, wanted=wanted, others=others))
        if converted := np.count_nonzero(factors != 1):
            values = values.copy()
            values[:, [at for at, owner in enumerate(owners) if owner == column]] *= factors[:, None]
            table.source.note(
                "unit_converted", f"Converted {converted:,} rows of {table.source.name} to {wanted}."
            )
    return values


def _with_status_gaps(table: Table, plan: TablePlan, values: np.ndarray) -> np.ndarray:
    """Make gaps of the load whose status marks it as no reading. A status is about the load before it."""
    for (column, _), marks in parse_conditions(table, plan.gaps).items():
        own = [
            at
            for at, load in enumerate(plan.having("load"))
            if table.beside(load, plan.having("status")) == column
        ]
        labels = table.labels(column)
        if (rows := _has_label(labels, marks) & ~np.isnan(values[:, own]).all(axis=1)).any():
            values = np.require(values, requirements="W").copy()
            values[np.ix_(rows, own)] = np.nan
            took = (
                f"Took {count(rows.sum(), 'reading')} of {table.source.name} whose {column} is "
                f"'{list_names(marks)}' as gaps. "
            )
            every = Setting("data.where", tuple(f"{column}={label}" for label in labels.categories))
            table.source.note("status_gaps", Message.of(took, every, " keeps them."))
    return values


def without_totals(readings: Readings) -> Readings:
    """Leave out the rows that say that they cover several intervals, unless they are a change of step."""
    stamps, source, lengths = readings.stamps, readings.source, readings.stamps.lengths
    if lengths is None or len(counts := lengths[lengths > pd.Timedelta(0)].value_counts()) < 2:
        return readings
    usual = counts.index[counts >= counts.max() / 10].min()
    is_clock_change = (lengths == usual + HOUR) & ((stamps.times.hour + 1) % 24 < 5)
    longer = (lengths > 1.5 * usual) & ~is_clock_change
    cells = stamps.codes.astype(np.int64) * len(readings.names) + readings.series
    goes_on = counts.reindex(lengths).to_numpy() * lengths >= np.maximum(SHORTEST_STRETCH, 3 * lengths)
    is_a_step = goes_on & ((lengths <= HOUR) | (abs(lengths - DAY) <= HOUR)) & ~np.isin(cells, cells[~longer])
    if (totals := longer & ~is_a_step).any():
        example = f"line {readings.lines[totals][0]} covers {describe_duration(lengths[totals][0])}"
        source.note(
            "totals_left_out", f"Left out {count(totals.sum(), 'total')} in {source.name}: {example}."
        )
    return readings.only(~totals)
