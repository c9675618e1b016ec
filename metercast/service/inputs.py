"""What a request may say. It brings its own tables, and so can name no file, plugin or checkpoint."""

import json
import math
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd
from python_multipart.exceptions import FormParserError
from starlette.datastructures import UploadFile
from starlette.formparsers import MultiPartException, MultiPartParser
from starlette.requests import Request

from metercast.datamodules.errors import InputError, suggest
from metercast.datamodules.readers.formats.documents import Upload
from metercast.datamodules.readers.formats.frames import with_frames
from metercast.datamodules.settings import NO_CACHE, SourceSettings, Trait, settings_with

TABLES = {"load": "path", "covariates": "covariates", "meters": "meters", "holidays": "holidays"}
"""The setting that each uploaded table stands for."""
OPTIONS = ("origin", "day", "max_age", "point", "what_if", "daily", "monthly", "limit")
TIMING = ("horizon", *settings_with(Trait.TIMING))
SETTINGS = tuple(
    name
    for name in (*settings_with(kind=SourceSettings), *TIMING)
    if name not in settings_with(Trait.PLACE | Trait.STORED)
)
LONGEST_FILE_NAME, MOST_FILES = 60, 1000
Fields = dict[str, Any]


@dataclass(frozen=True)
class Form:
    texts: dict[str, str]
    files: dict[str, list[tuple[str, bytes]]]
    """Each field's files, by name and content."""


class _MemoryParser(MultiPartParser):
    spool_max_size = 0  # No size sends a file to the disk.


async def receive_body(request: Request) -> Form | bytes:
    """Return a request's form, without its empty fields, or else its bytes."""
    # All else is taken for JSON, which `curl -d` sends under the type of a form without files.
    if not request.headers.get("content-type", "").lower().startswith("multipart/"):
        return await request.body()
    try:
        parts = await _MemoryParser(request.headers, request.stream(), max_files=MOST_FILES).parse()
    except (MultiPartException, FormParserError) as error:
        raise InputError(f"The form cannot be read: {error}") from None
    form = Form({}, {})
    for key, part in parts.multi_items():
        if not isinstance(part, UploadFile):
            form.texts.update({key: part} if part else {})
        elif part.filename or part.size:
            form.files.setdefault(key, []).append((_file_name(part.filename or key), await part.read()))
    await parts.close()
    return form


def from_form(form: Form, most_unpacked: int) -> Fields:
    """Return a form's fields. Its files share `most_unpacked` bytes in proportion to their sizes."""
    size = sum(len(content) for files in form.files.values() for _, content in files)

    def upload(files: list[tuple[str, bytes]]) -> Upload:
        share = sum(len(content) for _, content in files) / max(size, 1)
        return Upload.of_files(files, most_unpacked=math.ceil(share * most_unpacked))

    fields: Fields = {_known(key): text for key, text in form.texts.items()}
    for key, files in form.files.items():
        if key not in TABLES:
            raise InputError(f"There is no file field '{key}'. {suggest(key, TABLES)}")
        if len(files) > 1 and key in ("meters", "holidays"):
            raise InputError(f"`{key}` takes one file, not {len(files)}.")
        name, times = Counter(name for name, _ in files).most_common(1)[0]
        if times > 1 and key == "load":  # There the names tell meters from periods.
            raise InputError(f"Two files are called {name}. Rename one.")
        fields[TABLES[key]] = [upload([file]) for file in files] if key == "covariates" else upload(files)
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
