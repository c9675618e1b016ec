"""Readings, outputs and the archive in S3, of which moto stands in."""

import gzip
import io
from pathlib import Path

import pandas as pd
import pytest

import metercast as library
from metercast import InputError
from metercast.datamodules.buckets import BucketPath
from metercast.datamodules.readers.formats.documents import find_files
from metercast.datamodules.settings import DataSettings
from metercast.storage.archive import Archive
from metercast.storage.outputs import open_output

FORECAST = pd.DataFrame({"series": ["a"], "origin": ["x"], "timestamp": ["x"], "forecast": [1.5]})
NOTES = pd.DataFrame({"series": ["a"], "status": ["stale"], "reason": ["It stops, early."]})


def put(address, content):
    Path("upload").write_bytes(content)
    BucketPath.of(address).upload(Path("upload"))


def names_in(address):
    return [file.name for file in find_files(address)]


def test_objects_are_read_as_files_are(metercast, bucket, recent):
    is_early = recent["timestamp"] < "2024-04-01"
    put(f"{bucket}/load/march 24.csv.gz", gzip.compress(recent[is_early].to_csv(index=False).encode()))
    put(f"{bucket}/load/new/april.parquet", recent[~is_early].to_parquet(index=False))
    put(f"{bucket}/load/_SUCCESS", b"")
    put(f"{bucket}/load-of-others.csv", b"x")
    for path in ("load", "load/", "load/*", "loa?/**/*a*"):
        pd.testing.assert_frame_equal(library.read(f"{bucket}/{path}"), library.read(recent))
    assert (
        names_in(f"{bucket}/load/*.gz") == names_in(f"{bucket}/load/march 24.csv.gz") == ["march 24.csv.gz"]
    )
    assert "There is no file" in metercast.refuses("inspect", "--data.path", f"{bucket}/absent.csv")
    assert "There is no bucket" in metercast.refuses("inspect", "--data.path", "s3://absent/load.csv")
    for flag in ("--save_plan", "--data.plan"):
        metercast.ok("inspect", "--data.path", f"{bucket}/load", flag, f"{bucket}/plan.yaml")


def test_a_cached_object_is_read_again_once_it_has_changed(metercast, bucket, recent, s3_server):
    for factor, downloads in ((1, True), (1, False), (10, True)):
        if downloads:
            put(f"{bucket}/load.csv", recent.assign(kwh=factor).to_csv(index=False).encode())
        s3_server.requests.clear()
        assert set(library.read(f"{bucket}/load.csv", cache="cache")["load"]) == {factor}
        assert any(method == "GET" for method, _ in s3_server.requests) == downloads


def test_an_output_appears_whole_with_its_side_files_or_not_at_all(metercast, bucket):
    output = open_output(f"{bucket}/out/f.csv", None, [], DataSettings())
    with output.writing() as write:
        write("forecast", FORECAST), write("notes", NOTES), write("forecast", FORECAST.assign(series="b,c"))
    assert output.places["notes"] == f"{bucket}/out/f.notes.csv"

    def interrupted():
        with output.writing() as write:
            write("forecast", FORECAST.assign(forecast=9.0))
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    written = pd.read_csv(io.BytesIO(output.path.read_bytes()))
    assert written[["series", "forecast"]].to_numpy().tolist() == [["a", 1.5], ["b,c", 1.5]]
    assert names_in(f"{bucket}/out") == ["f.csv", "f.notes.csv"]
    with output.writing() as write:
        write("forecast", FORECAST)
    assert names_in(f"{bucket}/out") == ["f.csv"]
    put(f"{bucket}/out/f.notes.csv", b"my own notes")
    with pytest.raises(InputError, match="is not as metercast wrote it"):
        output.check(["notes"])


def test_mistakes_are_refused_before_anything_is_written(metercast, bucket, recent):
    put(f"{bucket}/load/a.csv", recent.to_csv(index=False).encode())

    def refusal(output):
        return metercast.refuses("inspect", "--data.path", f"{bucket}/load", "--output", output)

    assert "is also an input" in refusal(f"{bucket}/load/a.csv")
    assert "would be read as data" in refusal(f"{bucket}/load/b.csv")
    assert "is a folder" in refusal(f"{bucket}/load")
    assert "There is no bucket s3://absent" in refusal("s3://absent/tidy.csv")
    assert "on this machine" in metercast.refuses(
        "fit", "--data.path", "demo", "--trainer.default_root_dir", bucket
    )
    assert "on this machine" in metercast.refuses("test", "--ckpt_path", f"{bucket}/run")
    assert names_in(bucket) == ["a.csv"]
    assert not list(Path().glob("s3*"))


def test_an_archive_in_a_bucket_serves_as_one_in_a_folder(metercast, bucket, model, recent):
    put(path := f"{bucket}/load.parquet", recent.to_parquet(index=False))
    for archive in ("archive", f"{bucket}/archive"):
        for day in ("2024-04-05", "2024-04-06", "2024-04-06"):
            model.predict(path, day=day, archive=archive)
    assert Archive.at(f"{bucket}/archive").names() == Archive.at("archive").names()
    kept, expected = (
        pd.read_parquet(folder).drop(columns="issued") for folder in (f"{bucket}/archive", "archive")
    )
    pd.testing.assert_frame_equal(kept, expected)
    assert len(kept) == 2 * 5 * 24
    pd.testing.assert_frame_equal(
        library.monitor(f"{bucket}/archive", path), library.monitor("archive", recent)
    )
    metercast.ok(
        "monitor", "--archive", f"{bucket}/archive", "--data.path", path, "--output", f"{bucket}/monitor"
    )
    assert names_in(f"{bucket}/monitor") == ["alerts.csv", "metrics.json", "per_series.csv", "report.html"]
    with pytest.raises(InputError, match="which is no part of an archive"):
        model.predict(recent, archive=f"{bucket}/monitor")
