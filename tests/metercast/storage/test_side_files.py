import sys
from pathlib import Path

import pandas as pd
import pytest

from metercast import InputError
from metercast.storage.files import summary_stream
from metercast.storage.forecast_files import FileOutput, beside, check_forecast_output

FORECAST = pd.DataFrame({"series": ["a"], "origin": ["x"], "timestamp": ["x"], "forecast": [1.5]})
SIDES = {
    "notes": pd.DataFrame({"series": ["a"], "status": ["stale"], "reason": ["It stops early."]}),
    "totals": FORECAST.rename(columns={"series": "group"}),
}


def files_in(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


@pytest.mark.parametrize("name", ["f.csv", "f.parquet", "f"])
@pytest.mark.parametrize("has_record", [True, False], ids=["recorded", "of the last release"])
def test_no_side_file_outlives_its_forecast(tmp_path, name, has_record):
    output = tmp_path / name
    paths = write_forecast(output, [], FORECAST, SIDES)
    assert all(path.exists() for path in paths.values())
    if not has_record:
        (tmp_path / f".{name}.metercast").unlink()
    write_forecast(output, [], FORECAST, {"notes": SIDES["notes"]})
    assert (paths["notes"].exists(), paths["totals"].exists()) == (True, False)
    write_forecast(output, [], FORECAST, {"notes": SIDES["notes"][:0]})
    assert list(files_in(tmp_path)) == [name]


def write_forecast(output, inputs, table, sides):
    """Return the paths of the side files that were written, by their kind."""
    files = FileOutput(output, inputs)
    with files.writing() as write:
        for kind, rows in {"forecast": table, **sides}.items():
            write(kind, rows)
    return {kind: beside(output, kind) for kind in files.places if kind != "forecast"}


def test_side_files_are_known_after_the_forecast_was_moved_away(tmp_path):
    write_forecast(output := tmp_path / "f.csv", [], FORECAST, SIDES)
    output.unlink()
    write_forecast(output, [], FORECAST, {})
    assert list(files_in(tmp_path)) == ["f.csv"]


@pytest.mark.parametrize("content", ["date,remark\n", "series,status,reason\na,ok,mine\n", "", "edited"])
def test_a_file_of_the_users_is_neither_removed_nor_replaced(tmp_path, content):
    output, notes = tmp_path / "site.csv", tmp_path / "site.notes.csv"
    if content == "edited":
        write_forecast(output, [], FORECAST, SIDES)
        content = notes.read_text() + "a,stale,I called them.\n"
    notes.write_text(content)
    for _ in range(2):
        write_forecast(output, [], FORECAST, {})
    before = files_in(tmp_path)
    with pytest.raises(InputError, match=r"site\.notes\.csv is not as metercast wrote it"):
        write_forecast(output, [], FORECAST.assign(forecast=2.0), SIDES)
    assert files_in(tmp_path) == before
    assert notes.read_text() == content


def test_a_side_file_that_is_now_an_input_stays(tmp_path):
    totals = write_forecast(tmp_path / "f.csv", [], FORECAST, SIDES)["totals"]
    with pytest.raises(InputError, match="is an input"):
        check_forecast_output(tmp_path / "f.csv", [str(totals)], ["totals"])
    write_forecast(tmp_path / "f.csv", [str(totals)], FORECAST, {})
    assert totals.exists()


def test_a_table_that_cannot_be_written_leaves_all_the_earlier_ones(tmp_path):
    write_forecast(tmp_path / "f.csv", [], FORECAST, SIDES)
    before = files_in(tmp_path)
    with pytest.raises(TypeError):
        write_forecast(
            tmp_path / "f.csv", [], FORECAST.assign(forecast=2), {"notes": pd.DataFrame({"a": [[]]})}
        )
    assert files_in(tmp_path) == before


@pytest.mark.parametrize("name", ["-", "/dev/stdout"])
def test_the_standard_output_gets_the_forecast_alone(capfd, name):
    assert write_forecast(Path(name), [], FORECAST, SIDES) == {}
    assert capfd.readouterr().out == "series,origin,timestamp,forecast\na,x,x,1.5\n"
    assert summary_stream(Path(name)) is sys.stderr
    with pytest.raises(InputError, match=f"cannot lie beside {name}"):
        check_forecast_output(Path(name), [], ["daily"])
