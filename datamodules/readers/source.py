"""From the settings to the load as its files hold it: each table is sniffed, then read by its plan."""

import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from metercast.datamodules.errors import InputError
from metercast.datamodules.messages import Message, Setting
from metercast.datamodules.notes import Note
from metercast.datamodules.panel.panel import Panel
from metercast.datamodules.panel.timegrid import describe_duration, parse_timezone
from metercast.datamodules.panel.zones import zone_of_country
from metercast.datamodules.readers import demo
from metercast.datamodules.readers.applying.apply import LoadFile, apply_plan
from metercast.datamodules.readers.applying.merging import merge_files
from metercast.datamodules.readers.applying.spacing import LongIntervals, OneTimestamp
from metercast.datamodules.readers.applying.strays import refuse_lone_rows
from metercast.datamodules.readers.cache import Load, cache_folder, cached, empty_load, spilled, store_load
from metercast.datamodules.readers.conventions import Conventions
from metercast.datamodules.readers.formats.detection import read_tables
from metercast.datamodules.readers.formats.documents import natural_order
from metercast.datamodules.readers.formats.nem12 import MARKET_TIME
from metercast.datamodules.readers.plan import ReadPlan
from metercast.datamodules.readers.questions import Candidate, Question, read_or_ask
from metercast.datamodules.readers.sniffing.known import KnownPlans
from metercast.datamodules.readers.sniffing.sniff import sniff_load
from metercast.datamodules.readers.stores.scan import needed_part
from metercast.datamodules.readers.table import NotReadings, Table
from metercast.datamodules.settings import DEMO, SourceSettings

Result = TypeVar("Result")
MOST_SKIPS_NAMED = 20
MOST_WAITING_ROWS = 10_000


def read_load(settings: SourceSettings) -> Load:
    """Read the load, or raise a Question where its files allow several readings."""
    if not settings.path:
        raise InputError(
            Message("No data were given. Add {data.path:FILE}, or {data.path:demo} for synthetic data.")
        )
    if settings.path == DEMO:
        return Load(_demo(settings))
    path, scan = needed_part(settings)
    load = read_or_ask(_read_or_open_cache, replace(settings, path=path), lambda load: load.panel)
    panel = _in_the_countrys_zone(load.panel, settings)
    if scan and not scan.is_ordered:
        panel = panel.with_series(tuple(sorted(panel.series, key=natural_order)))
    fleet = scan.fleet() if scan and (settings.covariates or settings.meters) else None
    return replace(load, panel=panel, fleet=fleet)


def _read_or_open_cache(settings: SourceSettings) -> Load:
    folder = cache_folder(settings)
    return cached(folder, settings, partial(_read_files, settings)) if folder else _read_files(settings)


def _read_files(settings: SourceSettings, target: Path | None = None) -> Load:
    """Read the load into memory, or into the `target` file if there is one."""
    assert settings.path
    given, earlier, notes = (
        ReadPlan.of(settings.plan),
        ReadPlan.from_plain(settings.earlier_plan),
        list[Note](),
    )
    known, steps, found = KnownPlans(given.tables, earlier.tables, earlier.meters), list[str](), set[str]()

    def read(table: Table) -> LoadFile:
        start = known.start(table)
        try:
            plan = sniff_load(table, start, settings)
        except OneTimestamp:
            if not steps:
                raise
            plan = sniff_load(table, replace(start, plan=replace(start.plan, step=steps[0])), settings)
        file = apply_plan(table, plan, settings)
        known.record(table, plan)
        steps.append(describe_duration(file.panel.grid.resolution))
        found.update(name for name in settings.load_columns or () if table.find(name))
        return file

    tables = read_tables(settings.path, "data.path", settings, conventions_of(settings, given), bool(target))
    files = (
        spilled(read_each(tables, read, notes), target.parent)
        if target
        else list(read_each(tables, read, notes))
    )
    if absent := [name for name in settings.load_columns or () if name not in found]:
        raise InputError(
            f"{settings.path} has no column '{absent[0]}'. " + Message("Check {data.load_columns}.")
        )
    _require_one_clock(known, settings)
    if extents := [file.extent for file in files if file.extent]:
        refuse_lone_rows(extents, settings)
    files.sort(key=lambda file: file.source.position)
    panel = merge_files(files, settings.path, partial(empty_load, target) if target else None)
    if target:
        store_load(target, panel.load)
    panel = replace(panel, plan=ReadPlan(known.plans).to_plain())
    return Load(panel.noting(*notes, *look_alikes(panel.series, "meters")), _long_intervals(files, panel))


def read_each(
    tables: Iterable[Table | NotReadings], read: Callable[[Table], Result], notes: list[Note]
) -> Iterator[Result]:
    """Read the tables. Those without readings are skipped and reported, unless all are so.

    A table that is too short to decide something waits for the others, which may decide it.
    """
    waiting, skipped, count = list[Table](), list[InputError](), 0
    for position, table in enumerate(tables):
        if isinstance(table, NotReadings):
            skipped.append(table)
            continue
        table.source.position = position
        try:
            yield read(table)
            count += 1
        except NotReadings as refusal:
            causes = (" " + note.message for note in table.source.notes if note.level == "warning")
            skipped.append(
                NotReadings(Message.of(refusal.message, *causes))
            )  # Without the traceback's table.
        except (Question, OneTimestamp):
            if len(table.cells) > MOST_WAITING_ROWS:
                raise
            waiting.append(table)
    yield from map(read, waiting)
    if not count and not waiting:
        raise skipped[0]
    notes += [Note("file_skipped", "Skipped: " + refusal.message) for refusal in skipped[:MOST_SKIPS_NAMED]]
    if len(skipped) > MOST_SKIPS_NAMED:
        notes.append(
            Note(
                "file_skipped",
                f"Skipped {len(skipped) - MOST_SKIPS_NAMED:,} more files or sheets without readings.",
            )
        )


def _require_one_clock(known: KnownPlans, settings: SourceSettings) -> None:
    """Have files with one header read on one clock, where only some of them show which it is."""
    for plans in (plans for plans in known.made if plans[1:]):
        answer = {}
        if not settings.stamps and len({plan.stamps for plan in plans}) > 1:
            votes = Counter(plan.stamps for plan in plans for _ in plan.files or ())
            answer["stamps"] = "end" if votes["end"] >= votes["start"] else "start"
        if len(zones := {plan.file_timezone for plan in plans}) == 2 and None in zones:
            answer["file_timezone"] = str(max(zones, key=bool))
        if (
            answer and not settings.plan
        ):  # With a single candidate, the files are read again and nobody is asked.
            raise Question("The files' stamps differ.", [Candidate.giving("as most files show", **answer)])


def _long_intervals(files: list[LoadFile], panel: Panel) -> LongIntervals | None:
    coarser = [file.panel for file in files if file.panel.grid.resolution > panel.grid.resolution]
    found = [
        *filter(None, (file.long_intervals for file in files)),
        *(LongIntervals(own.grid.resolution, own.end) for own in coarser),
    ]
    if not found:
        return None
    seconds = np.lcm.reduce([int(intervals.longest.total_seconds()) for intervals in found])
    return LongIntervals(pd.Timedelta(seconds=seconds), max(intervals.until for intervals in found))


def _in_the_countrys_zone(panel: Panel, settings: SourceSettings) -> Panel:
    """Let the calendar follow the country, where the files name only a market's time or an abbreviation."""
    zone = zone_of_country(settings.country) if settings.country and not settings.timezone else None
    is_assumed = any(note.kind == "zone_assumed" for note in panel.notes)
    if not zone or not (is_assumed or (panel.grid.timezone == MARKET_TIME and zone.startswith("Australia/"))):
        return panel
    notes = tuple(note for note in panel.notes if note.kind != "zone_assumed")
    text = f"The calendar follows the clock in {zone}, as the country is {settings.country}."
    return replace(
        panel, grid=replace(panel.grid, timezone=zone), notes=(*notes, Note("zone_of_country", text))
    )


def conventions_of(settings: SourceSettings, plan: ReadPlan | None = None) -> Conventions:
    """Return what the flags say of every file, or else what all tables of the plan agree on."""

    def stated(name: str) -> Any:
        values = {getattr(table, name) for table in plan.tables} if plan else set()
        return getattr(settings, name, None) or (values.pop() if len(values) == 1 else None)

    zone = stated("timezone") and parse_timezone(stated("timezone"), Setting("data.timezone"))
    return Conventions(zone, *map(stated, ("date_order", "decimal", "encoding", "separator")))


def _demo(settings: SourceSettings) -> Panel:
    panel = demo.demo_panel()
    if conventions_of(settings).timezone in (None, demo.TIMEZONE) and not (
        settings.file_timezone or settings.stamps or settings.unit
    ):
        return panel
    return panel.noting(
        Note(
            "demo",
            f"The demo fleet is always in {panel.unit} and {demo.TIMEZONE}, whatever the settings say.",
        )
    )


def look_alikes(labels: Iterable[str], kind: str) -> list[Note]:
    spellings = defaultdict(list)
    for name in labels:
        spellings[unicodedata.normalize("NFKC", name).casefold().rstrip(".")].append(f"'{name}'")
    alike = (" and ".join(names) for names in spellings.values() if len(names) > 1)
    return [
        Note("names_alike", f"{names} are read as different {kind}. If they are one, spell them alike.")
        for names in alike
    ]
