"""The archive of issued forecasts: a Parquet data set with a file per issue, which is only ever added to.

Folders that start with an underscore hold what else belongs to an issue, as readers of data sets skip those.
An issue's own file is written last, so one that is there is whole.
"""

import hashlib
import json
import os
import re
import tempfile
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet
from filelock import FileLock
from scipy import sparse

from metercast.datamodules.addresses import is_database
from metercast.datamodules.buckets import AnyPath, BucketPath, as_path
from metercast.datamodules.errors import InputError, list_names
from metercast.datamodules.messages import Message
from metercast.datamodules.notes import Note, log_notes
from metercast.datamodules.panel.timegrid import describe_duration
from metercast.storage.files import is_stream, lies_within, nearest_existing, replacing
from metercast.storage.folders import LOCK_FILE
from metercast.storage.issues import ForecastMetadata, IssuedForecast, IssueDraft

FORMAT_VERSION = 2
VERSION_KEY, ISSUE_KEY = b"metercast.format_version", b"metercast.issue"
SERIES_FOLDER, WEATHER_FOLDER = "_series", "_weather"
LATER_COLUMNS = ("mean", "p_above")
"""The figures that follow the status, and that a file may lack."""
MADE_BY_THE_SYSTEM = ("lost+found", "Thumbs.db", "desktop.ini", "$RECYCLE.BIN", "System Volume Information")
UNIT_RATIOS = (200, 5000)
ROWS_PER_GROUP = 2**18
METERS_COMPARED = 1000
STAMP = "%Y%m%dT%H%M%S"
ISSUE_FILE = re.compile(r"\d{8}T\d{6}-.+-[0-9a-f]{16}\.parquet")
COLUMNS_FILE = re.compile(r"0-columns-\d+\.(parquet|schema)")
SERIES_SCHEMA = pa.schema(
    {
        "series": pa.string(),
        "status": pa.string(),
        "scale": pa.float64(),
        "backtest_mae": pa.float64(),
        "members": pa.list_(pa.int32()),
    }
)


@dataclass(frozen=True)
class Archive:
    path: AnyPath
    _damaged: set[str] = field(default_factory=set, init=False, repr=False, compare=False)
    """The files that the user has been warned of."""

    @classmethod
    def at(cls, place: str | os.PathLike[str]) -> Self:
        """Return the archive in a folder, or at an s3:// address."""
        if is_database(place):
            raise InputError(Message("{option.archive} takes a folder or an s3:// address, not a database."))
        return cls(as_path(place))

    def check_usable(self, inputs: Sequence[str], outputs: Sequence[AnyPath]) -> None:
        """Refuse a folder in which the archive would be mixed with other files."""
        remedy, folder = Message("Give {option.archive} a folder of its own."), self.path.resolve()
        if (nearest := nearest_existing(folder)).is_file():
            raise InputError(f"The archive {self.path} cannot be a folder, as {nearest} is a file. " + remedy)
        if lies_within(folder, inputs):
            raise InputError(
                f"The archive {self.path} lies among the data, and would be read as such. " + remedy
            )
        for output in outputs:
            if not is_stream(output) and lies_within(output, [str(folder)]):
                raise InputError(f"{output} lies within the archive. " + remedy)
        names = (file.name for file in self.path.glob("[!._]*") if file.name not in MADE_BY_THE_SYSTEM)
        if strays := sorted(
            name for name in names if not (ISSUE_FILE.fullmatch(name) or COLUMNS_FILE.fullmatch(name))
        ):
            problem = f"{self.path} holds {list_names(strays, 3)}, which is no part of an archive. "
            if not self.names():
                raise InputError(problem + remedy)
            text = problem + "Move it out, or pandas cannot read the folder."
            log_notes([Note("stray_file_in_archive", text, level="warning")])

    def names(self) -> list[str]:
        """Return the files of all issues, in the order of their origins."""
        return sorted(file.name for file in self.path.glob("*.parquet") if ISSUE_FILE.fullmatch(file.name))

    def issues(
        self, start: pd.Timestamp | None = None, stop: pd.Timestamp | None = None
    ) -> list[ForecastMetadata]:
        """Return the issues whose origins lie from `start` to before `stop`, by origin and time of issue."""
        first, last = (
            limit if time is None else f"{time:{STAMP}}" for time, limit in ((start, "0"), (stop, "A"))
        )
        issues = filter(None, (self._issue(name) for name in self.names() if first <= name < last))
        return sorted(issues, key=lambda issue: (issue.origin, issue.issued))

    def latest_plan(self) -> dict[str, Any] | None:
        """Return the read plan of the latest issue, so that the next export is read alike."""
        latest = next(filter(None, map(self._issue, reversed(self.names()))), None)
        return latest.plan if latest else None

    def check_fits(self, resolution: pd.Timedelta, timezone: str | None, unit: str | None) -> None:
        """Refuse forecasts that could not be scored together with those in the archive.

        Every issue has passed this check, so the latest stands for all, and for the unit the latest with one.
        """
        for held in filter(None, map(self._issue, reversed(self.names()))):
            if held.resolution != resolution:
                theirs, ours = (
                    f"steps of {describe_duration(step)}" for step in (held.resolution, resolution)
                )
            elif bool(held.timezone) != bool(timezone):
                theirs, ours = (
                    f"the zone {zone}" if zone else "no zone" for zone in (held.timezone, timezone)
                )
            elif unit and not held.unit:
                continue
            elif unit and held.unit != unit:
                theirs, ours = f"the unit {held.unit}", f"the unit {unit}"
            else:
                return
            problem = f"The forecasts in {self.path} have {theirs}, but this one has {ours}. "
            raise InputError(problem + Message("Read the data alike, or choose another {option.archive}."))

    def add(self, forecast: IssuedForecast, weather: pa.Table | None = None) -> bool:
        """Add a forecast under a name that follows from its content. Return False if it is there already."""
        issue = replace(forecast.issue, name=_file_name(forecast))
        groups = _row_groups(forecast)
        first = next(groups).replace_schema_metadata({ISSUE_KEY: issue.to_json()})
        with self._locked():
            self.check_fits(issue.resolution, issue.timezone, issue.unit)
            if (self.path / issue.name).exists() and self._issue(issue.name) and self._is_whole(issue):
                return False
            self._check_size(forecast)
            for folder in (self.path, self.path / SERIES_FOLDER, self.path / WEATHER_FOLDER):
                for draft in folder.glob(".*.partial"):  # Only a writer that was killed can have left one.
                    draft.unlink(missing_ok=True)
            self._announce_columns(first.schema)
            _write(self.path / SERIES_FOLDER / issue.name, _series_table(forecast))
            if weather is not None:
                _write(self.path / WEATHER_FOLDER / issue.name, weather)
            _write(self.path / issue.name, first, groups)
        return True

    @contextmanager
    def adding(self, issue: ForecastMetadata) -> Iterator[IssueDraft]:
        """Yield a draft that takes a forecast in pieces. It is added if the block succeeds."""
        with tempfile.TemporaryDirectory() as folder:
            yield (draft := IssueDraft(issue, Path(folder)))
            draft.was_new = self.add(draft.joined(), draft.weather)

    def read(
        self, issues: Sequence[ForecastMetadata], meters: Collection[str] | None = None
    ) -> Iterator[IssuedForecast]:
        """Yield the figures of these issues one at a time, except for those that turn out damaged.

        Given `meters`, only the parts of a file that hold them are read, and the totals are left out.
        """
        return filter(None, (self._forecast(issue, meters) for issue in issues))

    def read_rows(
        self, issue: ForecastMetadata, positions: np.ndarray, names: pd.Index, members: sparse.csr_array
    ) -> IssuedForecast | None:
        """Return only the forecasts and quantiles of the series at these rising positions of an issue."""
        rows, unknown = _rows_of_series(issue, positions), np.full(len(names), np.nan)
        with self._skipping_damage(file := self.path / issue.name):
            columns = _read(file, _figure_columns(issue), rows).columns
            figures = np.stack(
                [column.to_numpy().reshape(len(names), issue.steps) for column in columns], axis=-1
            )
            return IssuedForecast(
                issue, names, figures[..., 0], figures[..., 1:], unknown, members, unknown, unknown
            )
        return None

    def table(self, issue: ForecastMetadata) -> pd.DataFrame | None:
        """Return an issue's rows as its file has them, unless that is damaged."""
        with self._skipping_damage(self.path / issue.name):
            return _read(self.path / issue.name).to_pandas()
        return None

    def series(self, issues: Sequence[ForecastMetadata]) -> Iterator[pa.Table]:
        """Yield each issue's row per meter and total, or no rows if it is damaged. A total has `members`."""
        for issue in issues:
            table = SERIES_SCHEMA.empty_table()
            with self._skipping_damage(file := self.path / SERIES_FOLDER / issue.name):
                table = _read(file)
            yield table

    def weather(self, issue: ForecastMetadata) -> pa.Table | None:
        with self._skipping_damage(file := self.path / WEATHER_FOLDER / issue.name):
            return _read(file) if file.exists() else None
        return None

    def _locked(self) -> AbstractContextManager[object]:
        """Keep other writers out. A bucket has no locks, and needs none: its files are named by content."""
        if isinstance(self.path, BucketPath):
            return nullcontext()
        self.path.mkdir(parents=True, exist_ok=True)
        return FileLock(self.path / LOCK_FILE)

    def _is_whole(self, issue: ForecastMetadata) -> bool:
        meters = len(next(self.series([issue])))
        with self._skipping_damage(self.path / issue.name), _opened(self.path / issue.name) as file:
            return sum(map(len, file.iter_batches(columns=_figure_columns(issue)))) == meters * issue.steps
        return False

    def _check_size(self, forecast: IssuedForecast) -> None:
        """Where a unit is not named, refuse forecasts that are about 1,000 times or 1/1,000 of the latest."""
        issues = filter(None, map(self._issue, self.names()[-1:]))
        compared = forecast.names[: min(forecast.meters, METERS_COMPARED)]
        unnamed = [issue for issue in issues if not (issue.unit and forecast.issue.unit)]
        if not (latest := next(self.read(unnamed, compared), None)):
            return
        ours = pd.Series(np.abs(forecast.values[: len(compared)]).mean(axis=1), compared)
        theirs = pd.Series(np.abs(latest.values).mean(axis=1), latest.names)
        ratio = (ours[ours > 0] / theirs[theirs > 0]).dropna().quantile(0.5)
        if UNIT_RATIOS[0] < ratio < UNIT_RATIOS[1] or UNIT_RATIOS[0] * ratio < 1 < UNIT_RATIOS[1] * ratio:
            problem = f"This forecast is {ratio:.4g} times the latest in {self.path}, as if in another unit. "
            raise InputError(
                problem + Message("Export in the same unit, or choose another {option.archive}.")
            )

    def _issue(self, name: str) -> ForecastMetadata | None:
        with self._skipping_damage(self.path / name):
            stored = _read_schema(self.path / name).metadata
            if int(stored[VERSION_KEY]) > FORMAT_VERSION:
                raise InputError(f"{self.path} comes from a newer metercast. Upgrade it to use this archive.")
            return ForecastMetadata.of(json.loads(stored[ISSUE_KEY]) | {"name": name})
        return None

    def _forecast(self, issue: ForecastMetadata, meters: Collection[str] | None) -> IssuedForecast | None:
        if not len(facts := next(self.series([issue]))):
            return None
        with self._skipping_damage(file := self.path / issue.name):
            columns = [*_figure_columns(issue), *LATER_COLUMNS]
            if meters is None:
                return _issued_forecast(issue, _read(file, columns), facts)
            is_wanted = pc.is_in(facts["series"], pa.array(list(meters), pa.string()))
            series = np.flatnonzero(pc.and_(is_wanted, facts["members"].is_null()))
            rows = _rows_of_series(issue, series)
            return _issued_forecast(issue, _read(file, columns, rows), facts.take(series))
        return None

    def _announce_columns(self, schema: pa.Schema) -> None:
        """pandas takes the columns from the first file. So where files differ, an empty first one has all.

        Its name does not end in .parquet, so that a program that reads `*.parquet` sees only the issues.
        """
        known = schema
        announcing = sorted(file.name for file in self.path.glob("0-columns-*"))
        for file in (self.path / name for name in [*announcing, *self.names()]):
            with self._skipping_damage(file):
                known = _read_schema(file)
                break
        if known.names != schema.names:
            columns = {column.name: column for column in (*schema, *known)}
            levels = sorted((name for name in columns if name[0] == "q"), key=lambda name: float(name[1:]))
            later = [name for name in LATER_COLUMNS if name in columns]
            names = [*known.names[: known.names.index("forecast") + 1], *levels, "status", *later, "kind"]
            file = self.path / f"0-columns-{9999 - len(names)}.schema"
            if not file.exists():
                _write(file, pa.schema([columns[name] for name in names]).empty_table())

    @contextmanager
    def _skipping_damage(self, file: AnyPath) -> Iterator[None]:
        """Leave the block with a warning if the file cannot be read: one bad file must not stop a job."""
        try:
            yield
        except (OSError, ValueError, KeyError, TypeError, pa.ArrowException) as error:
            if str(file) not in self._damaged:
                self._damaged.add(str(file))
                state = "cannot be opened" if isinstance(error, PermissionError) else "is damaged"
                reason = str(error).partition("\n")[0].rstrip(".")
                text = f"{file} {state}, and is left out ({reason}). Restore it, or move its issue out."
                log_notes([Note("damaged_archive_file", text, level="warning")])


def _rows_of_series(issue: ForecastMetadata, positions: np.ndarray) -> np.ndarray:
    return np.ravel(positions[:, None] * issue.steps + np.arange(issue.steps))


def members_of(facts: pa.Table) -> sparse.csr_array:
    """Return [totals, meters] from an issue's row per series."""
    lists = facts["members"].combine_chunks().drop_null()
    rows, shape = lists.flatten().to_numpy(), (len(lists), len(facts) - len(lists))
    return sparse.csr_array((np.ones(len(rows)), rows, lists.offsets.to_numpy()), shape)


def _issued_forecast(issue: ForecastMetadata, table: pa.Table, facts: pa.Table) -> IssuedForecast:
    """Put an issue together from its figures and its row per series."""
    figures = {name: table[name].to_numpy().reshape(len(facts), issue.steps) for name in table.column_names}
    stacked = np.stack([figures[column] for column in _figure_columns(issue)], axis=-1)
    return IssuedForecast(
        issue,
        names=pd.Index(facts["series"].to_pandas()),
        values=stacked[..., 0],
        quantiles=stacked[..., 1:],
        status=facts["status"].to_numpy(),
        members=members_of(facts),
        scale=facts["scale"].to_numpy(),
        backtest_mae=facts["backtest_mae"].to_numpy(),
        means=figures.get("mean"),
        chances_above=figures.get("p_above"),
    )


def _figure_columns(issue: ForecastMetadata) -> list[str]:
    return ["forecast", *(f"q{level}" for level in issue.quantiles)]


def _file_name(forecast: IssuedForecast) -> str:
    issue = forecast.issue
    content = hashlib.sha256(json.dumps([issue.model, [*forecast.names], [*forecast.status]]).encode())
    for figures in (forecast.values, forecast.quantiles):
        content.update(np.ascontiguousarray(figures).ravel().data)
    model = re.sub(r"[^\w.-]", "_", issue.model, flags=re.ASCII)[:80]
    return f"{issue.origin:{STAMP}}-{model}-{content.hexdigest()[:16]}.parquet"


def _row_groups(forecast: IssuedForecast) -> Iterator[pa.Table]:
    """Yield the rows of an issue's file for some whole series at a time."""
    size = max(1, ROWS_PER_GROUP // forecast.issue.steps)
    for first in range(0, len(forecast.names), size):
        yield _forecast_table(forecast, slice(first, first + size))


def _forecast_table(forecast: IssuedForecast, series: slice) -> pa.Table:
    issue, values = forecast.issue, forecast.values[series]
    rows, steps = np.divmod(np.arange(values.size), issue.steps)
    times = pa.array(issue.grid.times(np.arange(issue.steps)).as_unit("us"))
    figures = np.concatenate([values[..., None], forecast.quantiles[series]], axis=-1).reshape(len(rows), -1)
    columns = {
        "issued": pa.repeat(pa.scalar(issue.issued, pa.timestamp("us", "UTC")), len(rows)),
        "model": pa.repeat(issue.model, len(rows)),
        "series": pa.array(forecast.names[series], pa.string()).take(rows),
        "origin": pa.repeat(times[0], len(rows)),
        "timestamp": times.take(steps),
    }
    for column, figure in zip(_figure_columns(issue), figures.T, strict=True):
        columns[column] = pa.array(figure, pa.float32(), from_pandas=True)
    columns["status"] = pa.array(forecast.status[series], pa.string()).take(rows)
    for column, later in zip(LATER_COLUMNS, (forecast.means, forecast.chances_above), strict=True):
        if later is not None:
            columns[column] = pa.array(later[series].ravel(), pa.float32(), from_pandas=True)
    columns["kind"] = pa.array(["meter", "total"]).take(
        (series.start + rows >= forecast.meters).astype(np.int8)
    )
    return pa.table(columns)


def _series_table(forecast: IssuedForecast) -> pa.Table:
    members = [None] * forecast.meters + np.split(forecast.members.indices, forecast.members.indptr[1:])[:-1]
    columns = [list(forecast.names), forecast.status, forecast.scale, forecast.backtest_mae, members]
    return pa.table(columns, schema=SERIES_SCHEMA)


@contextmanager
def _opened(path: AnyPath) -> Iterator[pyarrow.parquet.ParquetFile]:
    with (
        path.open("rb") as content,
        pyarrow.parquet.ParquetFile(content, page_checksum_verification=True) as file,
    ):
        yield file


def _read_schema(path: AnyPath) -> pa.Schema:
    with _opened(path) as file:
        return file.schema_arrow


def _read(path: AnyPath, columns: Sequence[str] | None = None, rows: np.ndarray | None = None) -> pa.Table:
    """Read those of the columns that the file has, and of its rows all or the given ones, in their order."""
    with _opened(path) as file:
        columns = columns and [name for name in columns if name in file.schema_arrow.names]
        if rows is None:
            return file.read(columns)
        starts = np.cumsum([0, *(file.metadata.row_group(at).num_rows for at in range(file.num_row_groups))])
        groups = np.searchsorted(starts, rows, "right") - 1
        parts = [
            file.read_row_group(group, columns).take(rows[groups == group] - starts[group])
            for group in np.unique(groups).tolist()
        ]
        return pa.concat_tables([file.read_row_groups([], columns), *parts])


def _write(path: AnyPath, table: pa.Table, further: Iterable[pa.Table] = ()) -> None:
    schema = table.schema.with_metadata({**(table.schema.metadata or {}), VERSION_KEY: str(FORMAT_VERSION)})
    with (
        replacing(path) as draft,
        draft.open("wb") as file,
        pyarrow.parquet.ParquetWriter(file, schema, compression="zstd", write_page_checksum=True) as writer,
    ):
        for rows in chain([table], further):
            writer.write_table(rows)
