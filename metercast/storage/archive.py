"""The archive of issued forecasts: a Parquet data set with a file per issue, which is only ever added to.

Folders that start with an underscore hold what else belongs to an issue, as readers of data sets skip those.
An issue's own file is written last, so one that is there is whole.
"""

import hashlib
import json
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
from filelock import FileLock
from scipy import sparse

from metercast.datamodules.errors import InputError, list_names
from metercast.datamodules.messages import Message
from metercast.datamodules.notes import Note, log_notes
from metercast.datamodules.panel.timegrid import describe_duration
from metercast.datamodules.settings import absolute
from metercast.storage.files import is_stream, nearest_existing, replacing
from metercast.storage.folders import LOCK_FILE
from metercast.storage.issues import ForecastMetadata, IssuedForecast

FORMAT_VERSION = 2
VERSION_KEY, ISSUE_KEY = b"metercast.format_version", b"metercast.issue"
SERIES_FOLDER, WEATHER_FOLDER = "_series", "_weather"
LATER_COLUMNS = ("mean", "p_above")
"""The figures that follow the status, and that a file may lack."""
MADE_BY_THE_SYSTEM = ("lost+found", "Thumbs.db", "desktop.ini", "$RECYCLE.BIN", "System Volume Information")
UNIT_RATIOS = (200, 5000)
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
    path: Path
    _damaged: set[str] = field(default_factory=set, init=False, repr=False, compare=False)
    """The files that the user has been warned of."""

    def check_usable(self, inputs: Sequence[str], outputs: Sequence[Path]) -> None:
        """Refuse a folder in which the archive would be mixed with other files."""
        remedy, folder = Message("Give {option.archive} a folder of its own."), self.path.resolve()
        if (nearest := nearest_existing(folder)).is_file():
            raise InputError(f"The archive {self.path} cannot be a folder, as {nearest} is a file. " + remedy)
        if any(folder.is_relative_to(absolute(source)) for source in inputs):
            raise InputError(
                f"The archive {self.path} lies among the data, and would be read as such. " + remedy
            )
        for output in outputs:
            if not is_stream(output) and output.resolve().is_relative_to(folder):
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
        table = _forecast_table(forecast).replace_schema_metadata({ISSUE_KEY: issue.to_json()})
        self.path.mkdir(parents=True, exist_ok=True)
        with FileLock(self.path / LOCK_FILE):
            self.check_fits(issue.resolution, issue.timezone, issue.unit)
            if (self.path / issue.name).exists() and self._issue(issue.name) and self._forecast(issue):
                return False
            self._check_size(forecast)
            for folder in (self.path, self.path / SERIES_FOLDER, self.path / WEATHER_FOLDER):
                for draft in folder.glob(".*.partial"):  # Only a writer that was killed can have left one.
                    draft.unlink()
            self._announce_columns(table.schema)
            _write(self.path / SERIES_FOLDER / issue.name, _series_table(forecast))
            if weather is not None:
                _write(self.path / WEATHER_FOLDER / issue.name, weather)
            _write(self.path / issue.name, table)
        return True

    def read(self, issues: Sequence[ForecastMetadata]) -> Iterator[IssuedForecast]:
        """Yield the figures of these issues one at a time, except for those that turn out damaged."""
        return filter(None, map(self._forecast, issues))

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

    def _check_size(self, forecast: IssuedForecast) -> None:
        """Where a unit is not named, refuse forecasts that are about 1,000 times or 1/1,000 of the latest."""
        latest = next(self.read(list(filter(None, map(self._issue, self.names()[-1:])))), None)
        if not latest or (latest.issue.unit and forecast.issue.unit):
            return
        ours, theirs = (
            pd.Series(np.abs(side.values[: side.meters]).mean(axis=1), side.names[: side.meters])
            for side in (forecast, latest)
        )
        ratio = (ours[ours > 0] / theirs[theirs > 0]).dropna().quantile(0.5)
        if UNIT_RATIOS[0] < ratio < UNIT_RATIOS[1] or UNIT_RATIOS[0] * ratio < 1 < UNIT_RATIOS[1] * ratio:
            problem = f"This forecast is {ratio:.4g} times the latest in {self.path}, as if in another unit. "
            raise InputError(
                problem + Message("Export in the same unit, or choose another {option.archive}.")
            )

    def _issue(self, name: str) -> ForecastMetadata | None:
        with self._skipping_damage(self.path / name):
            stored = pyarrow.parquet.read_schema(self.path / name).metadata
            if int(stored[VERSION_KEY]) > FORMAT_VERSION:
                raise InputError(f"{self.path} comes from a newer metercast. Upgrade it to use this archive.")
            return ForecastMetadata.of(json.loads(stored[ISSUE_KEY]) | {"name": name})
        return None

    def _forecast(self, issue: ForecastMetadata) -> IssuedForecast | None:
        if not len(facts := next(self.series([issue]))):
            return None
        with self._skipping_damage(self.path / issue.name):
            columns = _figure_columns(issue)
            return _issued_forecast(issue, _read(self.path / issue.name, [*columns, *LATER_COLUMNS]), facts)
        return None

    def _announce_columns(self, schema: pa.Schema) -> None:
        """pandas takes the columns from the first file. So where files differ, an empty first one has all.

        Its name does not end in .parquet, so that a program that reads `*.parquet` sees only the issues.
        """
        known = schema
        for file in [*sorted(self.path.glob("0-columns-*")), *(self.path / name for name in self.names())]:
            with self._skipping_damage(file):
                known = pyarrow.parquet.read_schema(file)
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
    def _skipping_damage(self, file: Path) -> Iterator[None]:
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


def _issued_forecast(issue: ForecastMetadata, table: pa.Table, facts: pa.Table) -> IssuedForecast:
    """Put an issue together from its figures and its row per series."""
    figures = {name: table[name].to_numpy().reshape(len(facts), issue.steps) for name in table.column_names}
    stacked = np.stack([figures[column] for column in _figure_columns(issue)], axis=-1)
    lists = facts["members"].combine_chunks().drop_null()
    rows, shape = lists.flatten().to_numpy(), (len(lists), len(facts) - len(lists))
    return IssuedForecast(
        issue,
        names=pd.Index(facts["series"].to_pandas()),
        values=stacked[..., 0],
        quantiles=stacked[..., 1:],
        status=facts["status"].to_numpy(),
        members=sparse.csr_array((np.ones(len(rows)), rows, lists.offsets.to_numpy()), shape),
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
        content.update(figures.tobytes())
    model = re.sub(r"[^\w.-]", "_", issue.model, flags=re.ASCII)[:80]
    return f"{issue.origin:{STAMP}}-{model}-{content.hexdigest()[:16]}.parquet"


def _forecast_table(forecast: IssuedForecast) -> pa.Table:
    issue = forecast.issue
    rows, steps = np.divmod(np.arange(forecast.values.size), issue.steps)
    times = pa.array(issue.grid.times(np.arange(issue.steps)).as_unit("us"))
    figures = np.concatenate([forecast.values[..., None], forecast.quantiles], axis=-1).reshape(len(rows), -1)
    columns = {
        "issued": pa.repeat(pa.scalar(issue.issued, pa.timestamp("us", "UTC")), len(rows)),
        "model": pa.repeat(issue.model, len(rows)),
        "series": pa.array(forecast.names, pa.string()).take(rows),
        "origin": pa.repeat(times[0], len(rows)),
        "timestamp": times.take(steps),
    }
    for column, values in zip(_figure_columns(issue), figures.T, strict=True):
        columns[column] = pa.array(values, pa.float32(), from_pandas=True)
    columns["status"] = pa.array(forecast.status, pa.string()).take(rows)
    for column, later in zip(LATER_COLUMNS, (forecast.means, forecast.chances_above), strict=True):
        if later is not None:
            columns[column] = pa.array(later.ravel(), pa.float32(), from_pandas=True)
    columns["kind"] = pa.array(["meter", "total"]).take((rows >= forecast.meters).astype(np.int8))
    return pa.table(columns)


def _series_table(forecast: IssuedForecast) -> pa.Table:
    members = [None] * forecast.meters + np.split(forecast.members.indices, forecast.members.indptr[1:])[:-1]
    columns = [list(forecast.names), forecast.status, forecast.scale, forecast.backtest_mae, members]
    return pa.table(columns, schema=SERIES_SCHEMA)


def _read(path: Path, columns: Sequence[str] | None = None) -> pa.Table:
    """Read those of the columns that the file has."""
    with pyarrow.parquet.ParquetFile(path, page_checksum_verification=True) as file:
        return file.read(columns and [name for name in columns if name in file.schema_arrow.names])


def _write(path: Path, table: pa.Table) -> None:
    table = table.replace_schema_metadata({**(table.schema.metadata or {}), VERSION_KEY: str(FORMAT_VERSION)})
    with replacing(path) as draft, draft.open("wb") as file:
        pyarrow.parquet.write_table(table, file, compression="zstd", write_page_checksum=True)
