"""What the weather service has answered, in the user's cache folder. A damaged file counts as absent."""

import hashlib
import json
import os
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd
import platformdirs
import pyarrow as pa

FOLDER_VARIABLE = "METERCAST_WEATHER_CACHE"
VERSION = "v1"


def cache_folder() -> Path:
    return (
        Path(os.environ.get(FOLDER_VARIABLE) or platformdirs.user_cache_path("metercast") / "weather")
        / VERSION
    )


def read_hours(name: str) -> pd.DataFrame | None:
    try:
        return pd.read_parquet(cache_folder() / f"{name}.parquet")
    except (OSError, pa.ArrowException):
        return None


def write_hours(name: str, hours: pd.DataFrame) -> None:
    _write(f"{name}.parquet", hours.to_parquet())


def read_answer(question: str) -> Any:
    try:
        return json.loads((cache_folder() / _file_of(question)).read_bytes())
    except (OSError, ValueError):
        return None


def write_answer(question: str, answer: object) -> None:
    _write(_file_of(question), json.dumps(answer).encode())


def _file_of(question: str) -> str:
    return f"place-{hashlib.sha256(question.encode()).hexdigest()[:32]}.json"


def _write(name: str, content: bytes) -> None:
    """Replace a file at once, for its owner only. A cache that cannot be written must not stop a forecast."""
    folder = cache_folder()
    with suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as drafts:
            draft = Path(drafts, name)
            draft.touch(0o600)
            draft.write_bytes(content)
            draft.replace(folder / name)
