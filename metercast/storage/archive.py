"""The archive of issued forecasts: a Parquet data set with a file per issue, which is only ever added to.

Folders that start with an underscore hold what else belongs to an issue, as readers of data sets skip those.
An issue's own file is written last, so one that is there is whole.
"""

import hashlib
import json
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet
from filelock import FileLock
from scipy import sparse

from metercast.datamodules.errors import InputError
from metercast.datamodules.panel.timegrid import describe_duration
from metercast.datamodules.settings import absolute
from metercast.storage.files import replacing
from metercast.storage.folders import LOCK_FILE
from metercast.storage.issues import ForecastMetadata, IssuedForecast

FORMAT_VERSION = 1
VERSION_KEY, ISSUE_KEY = b"metercast.format_version", b"metercast.issue"
SERIES_FOLDER, WEATHER_FOLDER = "_series", "_weather"
FILES_PER_SCAN = 8
STAMP = "%Y%m%dT%H%M%S"
ISSUE_FILE = re.compile(r"\d{8}T\d{6}-.+-[0-9a-f]{16}\.parquet")
COLUMNS_FILE = re.compile(r"0-columns-\d+\.parquet")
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

    def check_usable(self, inputs: Sequence[str], outputs: Sequence[Path]) -> None:
        """Refuse a folder in which the archive would be mixed with other files."""
        remedy, folder = "Give --archive a folder of its own.", self.path.resolve()
        if (nearest := next(path for path in (folder, *folder.parents) if path.exists())).is_file():
            raise InputError(f"--archive {self.path} cannot be a folder, as {nearest} is a file. {remedy}")
        if any(folder.is_relative_to(absolute(source)) for source in inputs):
            raise InputError(
                f"--archive {self.path} lies among the data, and would be read as such. {remedy}"
            )
        for output in outputs:
            if output.resolve().is_relative_to(folder):
                raise InputError(f"{output} lies within the archive. {remedy}")
        for file in self.path.glob("[!._]*"):
            if not ISSUE_FILE.fullmatch(file.name) and not COLUMNS_FILE.fullmatch(file.name):
                raise InputError(f"{self.path} holds {file.name}, which is no part of an archive. {remedy}")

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
        issues = [self._issue(name) for name in self.names() if first <= name < last]
        return sorted(issues, key=lambda issue: (issue.origin, issue.issued))

    def check_fits(self, resolution: pd.Timedelta, timezone: str | None, unit: str | None) -> None:
        """Refuse forecasts that could not be scored together with those in the archive."""
        names = self.names()
        for held in map(self._issue, {*names[:1], *names[-1:]}):
            if held.resolution != resolution:
                theirs, ours = (
                    f"steps of {describe_duration(step)}" for step in (held.resolution, resolution)
                )
            elif bool(held.timezone) != bool(timezone):
                theirs, ours = (
                    f"the zone {zone}" if zone else "no zone" for zone in (held.timezone, timezone)
                )
            elif held.unit and unit and held.unit != unit:
                theirs, ours = f"the unit {held.unit}", f"the unit {unit}"
            else:
                continue
            raise InputError(
                f"The forecasts in {self.path} have {theirs}, but this one has {ours}. "
                "Read the data alike, or choose another --archive."
            )

    def add(self, forecast: IssuedForecast, weather: pa.Table | None = None) -> bool:
        """Add a forecast under a name that follows from its content. Return False if it is there already."""
        issue = replace(forecast.issue, name=_file_name(forecast))
        table = _forecast_table(forecast).replace_schema_metadata({ISSUE_KEY: issue.to_json()})
        self.path.mkdir(parents=True, exist_ok=True)
        with FileLock(self.path / LOCK_FILE):
            self.check_fits(issue.resolution, issue.timezone, issue.unit)
            if (self.path / issue.name).exists():
                return False
            for draft in self.path.rglob(".*.partial"):  # Only a writer that was killed can have left one.
                draft.unlink()
            self._announce_columns(table.schema)
            _write(self.path / SERIES_FOLDER / issue.name, _series_table(forecast))
            if weather is not None:
                _write(self.path / WEATHER_FOLDER / issue.name, weather)
            _write(self.path / issue.name, table)
        return True

    def read(self, issues: Sequence[ForecastMetadata]) -> Iterator[IssuedForecast]:
        """Yield the figures of these issues, of which only a few are in memory at once."""
        columns = {column for issue in issues for column in _figure_columns(issue)}
        figures = self._scan(self.path, issues, pa.schema(dict.fromkeys(columns, pa.float32())))
        for issue, table, facts in zip(issues, figures, self.series(issues), strict=True):
            stacked = np.stack([table[column].to_numpy() for column in _figure_columns(issue)], axis=-1)
            stacked = stacked.reshape(len(facts), issue.steps, -1)
            lists = facts["members"].combine_chunks().drop_null()
            rows, shape = lists.flatten().to_numpy(), (len(lists), len(facts) - len(lists))
            members = sparse.csr_array((np.ones(len(rows)), rows, lists.offsets.to_numpy()), shape)
            names, status = pd.Index(facts["series"].to_pandas()), facts["status"].to_numpy()
            scale, backtest_mae = facts["scale"].to_numpy(), facts["backtest_mae"].to_numpy()
            yield IssuedForecast(
                issue, names, stacked[..., 0], stacked[..., 1:], status, members, scale, backtest_mae
            )

    def series(self, issues: Sequence[ForecastMetadata]) -> Iterator[pa.Table]:
        """Yield each issue's row per meter and total. Only a total has `members`."""
        return self._scan(self.path / SERIES_FOLDER, issues, SERIES_SCHEMA)

    def weather(self, issue: ForecastMetadata) -> pa.Table | None:
        file = self.path / WEATHER_FOLDER / issue.name
        with _refusing_damage(file):
            return pyarrow.parquet.read_table(file) if file.exists() else None

    def _issue(self, name: str) -> ForecastMetadata:
        with _refusing_damage(self.path / name):
            stored = pyarrow.parquet.read_schema(self.path / name).metadata
            if int(stored[VERSION_KEY]) > FORMAT_VERSION:
                raise InputError(f"{self.path} comes from a newer metercast. Upgrade it to use this archive.")
            return ForecastMetadata.of(json.loads(stored[ISSUE_KEY]) | {"name": name})

    def _scan(
        self, folder: Path, issues: Sequence[ForecastMetadata], schema: pa.Schema
    ) -> Iterator[pa.Table]:
        """Scan some files at a time, as a scanner reads on however slow its consumer is."""
        files = [str(folder / issue.name) for issue in issues]
        for first in range(0, len(files), FILES_PER_SCAN):
            with _refusing_damage(f"A file in {folder}"):
                scanner = pyarrow.dataset.dataset(files[first : first + FILES_PER_SCAN], schema).scanner()
                batches = list(scanner.scan_batches())
            for _, tagged in groupby(batches, lambda batch: batch.fragment.path):
                yield pa.Table.from_batches([batch.record_batch for batch in tagged])

    def _announce_columns(self, schema: pa.Schema) -> None:
        """pandas takes the columns from the first file. So where models differ, an empty one has all."""
        files = sorted(self.path.glob("[!._]*.parquet"))
        known = pyarrow.parquet.read_schema(files[0]) if files else schema
        if known.names != schema.names:
            columns = {field.name: field for field in (*schema, *known)}
            levels = sorted((name for name in columns if name[0] == "q"), key=lambda name: float(name[1:]))
            names = [*known.names[: known.names.index("forecast") + 1], *levels, "status", "kind"]
            file = self.path / f"0-columns-{9999 - len(names)}.parquet"
            if not file.exists():
                _write(file, pa.schema([columns[name] for name in names]).empty_table())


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
    columns["kind"] = pa.array(["meter", "total"]).take((rows >= forecast.meters).astype(np.int8))
    return pa.table(columns)


def _series_table(forecast: IssuedForecast) -> pa.Table:
    members = [None] * forecast.meters + np.split(forecast.members.indices, forecast.members.indptr[1:])[:-1]
    columns = [list(forecast.names), forecast.status, forecast.scale, forecast.backtest_mae, members]
    return pa.table(columns, schema=SERIES_SCHEMA)


def _write(path: Path, table: pa.Table) -> None:
    table = table.replace_schema_metadata({**(table.schema.metadata or {}), VERSION_KEY: str(FORMAT_VERSION)})
    with replacing(path) as draft, draft.open("wb") as file:
        pyarrow.parquet.write_table(table, file, compression="zstd")


@contextmanager
def _refusing_damage(file: object) -> Iterator[None]:
    try:
        yield
    except PermissionError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        reason = str(error).partition("\n")[0].rstrip(".")
        raise InputError(f"{file} is damaged ({reason}). Restore it, or move its issue out.") from None
