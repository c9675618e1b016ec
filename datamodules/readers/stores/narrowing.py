"""Choose the rows to fetch: all that the settings could keep, with a margin, and few others.

The readers then choose among them as they do in a file, so a source's answer never decides a forecast.
"""

from dataclasses import dataclass, replace
from functools import reduce

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from metercast.datamodules.messages import Setting
from metercast.datamodules.panel.timegrid import DAY, HOUR, parse_time
from metercast.datamodules.readers.formats.arrow import as_names
from metercast.datamodules.readers.stores.layout import Layout
from metercast.datamodules.readers.stores.selection import ZONE_MARGIN, Selection, Store, naive
from metercast.datamodules.settings import SourceSettings

LATELY = 14 * DAY
"""A meter with a reading in these last days is live. It is shorter than a History's SILENCE."""


@dataclass(frozen=True)
class Period:
    since: pd.Timestamp | None
    until: pd.Timestamp | None

    def of(self, selection: Selection) -> Selection:
        since, until = (time and time.date() for time in (self.since, self.until))
        return replace(selection, since=since, until=until)


def narrowed(store: Store, layout: Layout, settings: SourceSettings) -> Selection:
    everything = Selection(layout.time_column, layout.meter_column)
    if not (settings.series and layout.meter_column):
        return _in_period(store, layout, settings, everything)
    chosen = _in_period(store, layout, settings, replace(everything, meters=settings.series))
    # A name that the source lacks may be a slip, which the readers explain by the names that it has.
    has_all = set(store.meters(chosen)) >= set(settings.series)
    return chosen if has_all else _in_period(store, layout, settings, everything)


def _in_period(store: Store, layout: Layout, settings: SourceSettings, chosen: Selection) -> Selection:
    can_find_meters = layout.loads and (layout.meter_column or layout.is_wide)
    if not (layout.time_column and can_find_meters and (settings.start or settings.end or settings.history)):
        return chosen
    if not (extent := store.extent(chosen)):
        return chosen
    first, last = extent
    if first.minute and not layout.knows_stamps:
        return chosen  # A first stamp such as 00:15 is evidence that the stamps end their intervals.
    period, recent = _periods(settings, last)
    if not ((period.since and period.since > first) or (period.until and period.until < last)):
        return chosen
    live, times = _read_in(store, layout, recent.of(chosen))
    if len(times) < 2 or (settings.history and (times[1:] - times[:-1]).median() > HOUR):
        return chosen  # A History does not cut such steps.
    if layout.is_wide and not layout.meter_column:
        return period.of(chosen) if live >= set(layout.loads) else chosen
    expected = settings.history.meters if settings.history else ()
    known = chosen.meters or (expected if store.is_split_by_time else store.meters(chosen))
    return replace(period.of(chosen), whole=sorted(set(known) - live))


def _periods(settings: SourceSettings, last: pd.Timestamp) -> tuple[Period, Period]:
    """Return the period to fetch, and its last days, in which a live meter has readings."""
    start, end = (
        text and naive(parse_time(text, Setting(f"data.{name}")))
        for name, text in (("start", settings.start), ("end", settings.end))
    )
    history = settings.history
    origin = history.origin if history else None
    now = origin or min(filter(None, (end, last + ZONE_MARGIN)))
    since, until = [start - ZONE_MARGIN] if start else [], []
    if end and not (settings.named_covariates or settings.earlier_plan or settings.plan):
        until.append(end + ZONE_MARGIN)  # The load's own covariates are read beyond its end.
    if history:
        since.append(now - history.days * DAY - LATELY - 2 * ZONE_MARGIN)
    if history and origin and history.days_ahead:
        until.append(origin + history.days_ahead * DAY + ZONE_MARGIN)
    stop = min(filter(None, (origin, end)), default=None)
    recent = Period(max([now - LATELY, *since]), stop and stop - ZONE_MARGIN)
    return Period(max(since, default=None), min(until, default=None)), recent


def _read_in(store: Store, layout: Layout, selection: Selection) -> tuple[set[str], pd.DatetimeIndex]:
    """Return the meters that have a reading among these rows, and the rows' distinct times."""
    time, key, live, times = str(layout.time_column), layout.meter_column, set[str](), set[object]()
    for rows in store.tables(selection, [time, *filter(None, [key]), *layout.loads]):
        filled = {name: pc.invert(rows[name].is_null(nan_is_null=True)) for name in layout.loads}
        if key:
            live.update(as_names(rows[key].filter(reduce(pc.or_, filled.values()))))
        else:
            live.update(name for name in filled if pc.any(filled[name]).as_py())
        times.update(rows[time].drop_null().unique().cast(pa.string()).to_pylist())
    return live, pd.DatetimeIndex(list(map(naive, times))).sort_values()
