"""A fleet whose readings lie in pieces, and all that is known of it in one place."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain
from typing import cast

import numpy as np
import pandas as pd

from metercast.datamodules.errors import InputError
from metercast.datamodules.loading.joining import ChosenLoad
from metercast.datamodules.loading.schema import TrainingSchema
from metercast.datamodules.loading.steps import wanted_step, with_chosen_meters
from metercast.datamodules.messages import Message
from metercast.datamodules.panel.panel import Panel
from metercast.datamodules.settings import DataSettings, SourceSettings
from metercast.fleet.notes import merged
from metercast.fleet.pieces import Pieces
from metercast.fleet.rows import RowReader
from metercast.fleet.survey import TYPICAL_METERS, Alignment, Period, Survey, stacked
from metercast.forecasting.predictor import Predictor

PIECES_TRIED = 3


@dataclass(frozen=True)
class Fleet:
    pieces: Pieces
    """Each is a Panel of some of the chosen meters."""
    align: Callable[[Panel], Panel]
    outline: ChosenLoad
    """The fleet without its readings. Its meters are those of the pieces, and then any that they lack."""
    surveys: Sequence[Survey]

    @classmethod
    def read(cls, rows: Pieces, reader: RowReader, predictor: Predictor, settings: DataSettings) -> "Fleet":
        """Read pieces that each hold all rows of some meters."""
        settings, schema = cast(DataSettings, reader.site.applied_to(settings)), predictor.schema
        reader, pieces, surveys = _read_alike(rows, _decided(rows, reader))
        blank, longest = surveys[0].blank, _common_step(survey.longest for survey in surveys)
        read = tuple(chain(*(survey.series for survey in surveys)))
        export = (*read, *chain(*(survey.left_out for survey in surveys)))
        notes = merged(survey.blank.notes for survey in surveys)
        names = replace(blank, load=np.empty((len(export), 0), np.float32), series=export, notes=(*notes,))
        chosen = with_chosen_meters(replace(names, plan=reader.settings.earlier_plan), settings, schema)
        if len(chosen.series) > len(read):
            read = tuple(dict.fromkeys([*read, *chosen.series]))

        plain = reader.settings
        period, only_step = (
            Period.around(survey.period for survey in surveys),
            TrainingSchema(resolution=schema.resolution),
        )
        if plain.history and period.end - period.start > pd.Timedelta(days=plain.history.days):
            period = _period_after(pieces, partial(_cut, period, plain))
        align = Alignment(period, longest, plain, only_step)
        if wanted_step(blank, longest, settings, schema) != blank.grid.resolution:
            align = replace(align, resampled=_period_after(pieces, align))
        return cls(pieces, align, ChosenLoad(replace(chosen, series=read), export, reader.site), surveys)

    @cached_property
    def starts(self) -> np.ndarray:
        """The position of each piece's first meter among all, and lastly their number."""
        return np.cumsum([0, *(len(survey.series) for survey in self.surveys)])

    @cached_property
    def unreadable(self) -> Mapping[str, Message]:
        return {name: why for survey in self.surveys for name, why in survey.unreadable.items()}

    @cached_property
    def typical(self) -> list[str]:
        counts = {name: count for survey in self.surveys for name, count in survey.typical.items()}
        return sorted(counts, key=counts.__getitem__, reverse=True)[:TYPICAL_METERS]

    def fetch(self, meters: Iterable[str]) -> Panel:
        """Return the readings of a few meters. Those that no piece has are left out."""
        wanted, by_piece = set(meters), defaultdict(list)
        for number, survey in enumerate(self.surveys):
            if not wanted.isdisjoint(survey.series):
                by_piece[number] = [name for name in survey.series if name in wanted]
        return stacked(self.pieces.ask(partial(_rows, self.align), by_piece))


def _decided(rows: Pieces, reader: RowReader) -> RowReader:
    """Take the plan from the first piece that has readings."""
    errors = []
    for number in range(len(rows)):
        if isinstance(found := rows.ask(reader.decide, {number: None})[0], RowReader):
            return found
        errors += [found] if found else []
        if len(errors) == PIECES_TRIED:
            break
    raise errors[0] if errors else InputError(f"{reader.name} has no rows of data.")


def _read_alike(rows: Pieces, reader: RowReader) -> tuple[RowReader, Pieces, list[Survey]]:
    """Read the pieces. If one has a finer step than the sample, all are read again with meters of it."""
    for _ in range(2):
        pieces = rows.map("Read pieces", reader.read)
        surveys: list[Survey] = list(pieces.reports())
        steps = [survey.blank.grid.resolution for survey in surveys]
        if len(set(steps)) == 1:
            return reader, pieces, surveys
        finest = steps.index(min(steps))
        (reader,) = rows.ask(reader.with_sample_of, {finest: ["", *surveys[finest].unreadable]})
    raise InputError(f"The meters of {reader.name} have steps that do not go together. Forecast them apart.")


def _common_step(steps: Iterable[pd.Timedelta]) -> pd.Timedelta:
    return pd.Timedelta(seconds=np.lcm.reduce([int(step.total_seconds()) for step in steps]))


def _period_after(pieces: Pieces, change: Callable[[Panel], Panel]) -> Period:
    return Period.around(pieces.ask(partial(_period, change), dict.fromkeys(range(len(pieces)))))


def _period(
    change: Callable[[Panel], Panel], _: Predictor, panel: Panel, __: None
) -> tuple[None, Period | None]:
    return None, Period.of(change(panel)) if panel.series else None


def _cut(period: Period, settings: SourceSettings, panel: Panel) -> Panel:
    assert settings.history
    return settings.history.cut(period.applied_to(panel))


def _rows(
    align: Callable[[Panel], Panel], _: Predictor, panel: Panel, meters: list[str]
) -> tuple[None, Panel]:
    return None, align(panel.with_series(tuple(meters)))
