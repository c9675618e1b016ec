"""Uploads, damaged files and the cache's permissions."""

import gzip
import stat

import numpy as np
import pandas as pd
import pytest

from metercast.datamodules.errors import InputError
from metercast.datamodules.loading.steps import read_panel
from metercast.datamodules.readers.formats import delimited
from metercast.datamodules.readers.formats.documents import Upload
from metercast.datamodules.settings import SourceSettings


def uploaded(files, limit=2**20):
    return read_panel(SourceSettings(path=Upload.of_files(files, limit)))


def test_uploaded_files_are_read_like_a_folder(home):
    halves = (home["load"][:72], home["load"][72:])
    panel = uploaded([("C:\\data\\export.csv", half.to_csv().encode()) for half in halves])
    np.testing.assert_allclose(panel.load[0], home["load"], rtol=1e-6)


def test_the_limit_of_an_upload_counts_all_its_files(home):
    text = home["load"].to_csv().encode()
    files = [(f"{name}.csv.gz", gzip.compress(text)) for name in "ab"]
    assert uploaded(files, 2 * len(text)).steps == 144
    with pytest.raises(InputError, match="unpacks to more than the limit"):
        uploaded(files, 2 * len(text) - 1)
    repeated = pd.DataFrame({"time": pd.Timestamp("2021"), "load": np.ones(10**6)}).to_parquet()
    with pytest.raises(InputError, match="unpacks to more than the limit: 1 MiB"):
        uploaded([("a.parquet", repeated)])


def test_a_half_copied_file_is_refused(refusal, fleet):
    text = fleet.to_csv().encode()
    assert "NUL bytes from line 501" in refusal(b"\n".join(text.split(b"\n")[:501]) + bytes(200_000))
    assert "line 1002" in refusal(text + b"x" * 200_000)


def test_columns_have_a_limit(refusal, monkeypatch, fleet):
    monkeypatch.setattr(delimited, "MOST_COLUMNS", 3)
    assert "more columns than the limit of 3" in refusal(fleet.to_csv())


def test_only_its_owner_can_open_the_cache(read, fleet, tmp_path):
    (tmp_path / "cache").mkdir()
    read(fleet.to_csv(), cache=str(tmp_path / "cache"))
    assert [stat.S_IMODE(entry.stat().st_mode) for entry in (tmp_path / "cache").glob("*/")] == [0o700]


def test_names_that_differ_in_an_apostrophe_stay_apart(read, fleet):
    assert read(fleet.set_axis(["=a", "'=a", "b"], axis=1).to_csv()).series == ("=a", "'=a", "b")
    assert read(fleet.set_axis(["'=a", "''=a", "b"], axis=1).to_csv()).series == ("=a", "'=a", "b")
