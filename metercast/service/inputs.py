"""What a request may say. It brings its own tables, and so can name no file, plugin or checkpoint."""

import json
import re
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
from starlette.datastructures import FormData, UploadFile

from metercast.datamodules.errors import InputError, suggest
from metercast.datamodules.readers.formats.frames import with_frames
from metercast.datamodules.settings import NO_CACHE, SourceSettings, Trait, settings_with

TABLES = {"load": "path", "covariates": "covariates", "meters": "meters", "holidays": "holidays"}
"""The setting that each uploaded table stands for."""
OPTIONS = ("origin", "day", "max_age", "point", "what_if", "daily")
TIMING = ("horizon", *settings_with(Trait.TIMING))
SETTINGS = tuple(
    name for name in (*settings_with(kind=SourceSettings), *TIMING) if name not in settings_with(Trait.PLACE)
)
LONGEST_FILE_NAME = 60
Fields = dict[str, Any]


def from_form(form: FormData, folder: Path) -> Fields:
    """Return a form's fields, with its files saved in the folder. An empty field counts as not given."""
    fields, uploads = Fields(), dict[str, list[Path]]()
    for number, (key, value) in enumerate(form.multi_items()):
        if not isinstance(value, UploadFile):
            fields |= {_known(key): value} if value else {}
        elif key not in TABLES:
            raise InputError(f"There is no file field '{key}'. {suggest(key, TABLES)}")
        elif value.filename or value.size:
            # The load's files share a folder, as their names tell meters from periods.
            path = folder / ("load" if key == "load" else str(number)) / _file_name(value.filename or key)
            uploads.setdefault(key, []).append(_save(value, path))
    for key, paths in uploads.items():
        if len(paths) > 1 and key in ("meters", "holidays"):
            raise InputError(f"`{key}` takes one file, not {len(paths)}.")
        source = str(paths[0] if len(paths) == 1 else paths[0].parent)
        fields[TABLES[key]] = list(map(str, paths)) if key == "covariates" else source
    return _with_load(fields)


def from_json(body: bytes) -> Fields:
    try:
        content = json.loads(body)
    except (ValueError, RecursionError):
        content = None
    if not isinstance(content, dict):
        raise InputError('The body is neither a form with files, nor a JSON object such as {"load": [rows]}.')
    tables = {key: content.pop(key) for key in TABLES if content.get(key) is not None}
    fields = {_known(key): value for key, value in content.items() if value is not None}
    for key, rows in tables.items():
        if key == "covariates":
            has_several = isinstance(rows, list) and all(isinstance(table, list) for table in rows)
            fields[key] = [_frame(key, table) for table in (rows if has_several else [rows])]
        else:
            fields[TABLES[key]] = _frame(key, rows)
    return _with_load(with_frames(fields))


def without_folder(message: str, folder: Path) -> str:
    """Name the uploads as the client did."""
    return re.sub(
        rf"{re.escape(str(folder))}[\\/](\w+)([\\/]?)", lambda found: "" if found[2] else found[1], message
    )


def _known(key: str) -> str:
    name = key.removeprefix("--").removeprefix("data.")
    if (
        name in TABLES
        or name in settings_with(Trait.PLACE)
        or name in ("ckpt_path", "plugin", "config", "archive")
    ):
        remedy = f"Send `{name}` as a file, or in JSON as rows." if name in TABLES else "Leave it out."
        raise InputError(f"'{key}' would name something on the server, which no request may. {remedy}")
    if name not in (*SETTINGS, *OPTIONS):
        raise InputError(f"A request has no setting '{key}'. {suggest(name, (*OPTIONS, *SETTINGS))}")
    return name


def _with_load(fields: Mapping[str, Any]) -> Fields:
    if "path" not in fields:
        raise InputError("No readings were given. Send them as `load`.")
    return {**fields, "cache": NO_CACHE}


def _frame(key: str, rows: object) -> pd.DataFrame:
    if key == "holidays" and isinstance(rows, list):
        return pd.DataFrame({"date": list(map(str, rows))})
    is_rows = isinstance(rows, list) and all(isinstance(row, dict) for row in rows)
    is_columns = (
        isinstance(rows, dict)
        and len({len(cells) if isinstance(cells, list) else -1 for cells in rows.values()}) == 1
    )
    if not rows or not (
        is_rows or (is_columns and isinstance(rows, dict) and isinstance(next(iter(rows.values())), list))
    ):
        example = '[{"series": "a", "timestamp": "2024-03-01T00:00", "load": 1.5}]'
        raise InputError(
            f"`{key}` must be rows such as {example}, or columns of one length. It is never a path."
        )
    return pd.DataFrame(rows)


def _file_name(given: str) -> str:
    name = re.sub(r"[\x00-\x1f:*?\"<>|]", "_", re.split(r"[\\/]", given)[-1])
    return name[-LONGEST_FILE_NAME:].lstrip(".") or "upload"


def _save(upload: UploadFile, path: Path) -> Path:
    if path.exists():
        raise InputError(f"Two files are called {path.name}. Rename one.")
    path.parent.mkdir(exist_ok=True)
    with path.open("wb") as file:
        shutil.copyfileobj(upload.file, file)
    return path
