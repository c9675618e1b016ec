import numpy as np
import pandas as pd
import pytest

import metercast as package
from metercast.datamodules.errors import InputError


def moved(fleet, rows, days):
    times = fleet.index.to_series()
    times.iloc[rows] += pd.to_timedelta(np.broadcast_to(days, len(times.iloc[rows])), "D")
    return fleet.set_axis(pd.Index(times))


def long(fleet):
    return fleet.melt(var_name="meter", value_name="load", ignore_index=False).dropna()


def day_rows(fleet):
    return fleet.pivot_table("a", fleet.index.date, fleet.index.strftime("%H:%M")).rename_axis("date")


@pytest.mark.parametrize("layout", [lambda fleet: fleet, long], ids=["wide", "long"])
@pytest.mark.parametrize(
    ("rows", "days", "expected"),
    [
        ([199], 365, "line 201: '2022-01-12 07:00:00' lies 331 days after"),
        ([999], 3, "line 1001: '2021-02-17 15:00:00' lies 3 days after"),
        ([997, 998, 999], 14, "line 999: '2021-02-28 13:00:00' lies 14 days after"),
        ([100, 500, 900], [60, 90, 30], "line 102: '2021-03-09 04:00:00' lies 22 days after"),
        (slice(24, 48), 59, "line 26: '2021-03-05 00:00:00' lies 18 days after"),
        ([0], -21, "line 2: '2020-12-14 00:00:00' lies 21 days before"),
        ([12], -2, "line 14: '2021-01-02 12:00:00' lies 1 day before"),
    ],
)
def test_stray_rows_are_named_by_their_line(refusal, fleet, layout, rows, days, expected):
    assert expected in refusal(layout(moved(fleet, rows, days)).to_csv())


def test_other_orders_and_layouts(refusal, read, fleet, make_fleet):
    assert "line 2: " in refusal(moved(fleet, [999], 5)[::-1].to_csv())
    assert "lies 5 days after" in refusal(moved(fleet, [999], 5).sample(frac=1, random_state=0).to_csv())
    assert "line 1001: " in refusal(moved(long(fleet), [999], 5).to_csv())
    assert "line 101: " in refusal(moved(make_fleet(100, freq="D"), [99], 5).to_csv())
    assert "line 41: " in refusal(day_rows(moved(fleet[:960], slice(936, None), 30)).to_csv())
    assert read(day_rows(moved(fleet[:960], slice(936, None), 2)).to_csv()).steps == 960 + 48


def test_true_gaps_pass(read, fleet):
    late = fleet.assign(c=fleet["c"][-2:], b=fleet["b"].mask(fleet.index.isin(fleet.index[700:-1])))
    for frame in (
        moved(fleet, slice(-6, None), 60),
        moved(fleet, slice(0, 24), -60),
        moved(fleet, [0], -2),
        fleet[fleet.index.day_of_week < 5][: 5 * 120 + 1],
        late,
        long(late),
    ):
        assert read(frame.to_csv()).grid.label(0) == frame.index.min().isoformat()


def test_a_row_is_not_alone_if_another_file_has_readings_then(save, read_path, tmp_path, fleet):
    save(fleet["a"].drop(fleet.index[700:-1]).to_csv(), "meters/a.csv")
    save(fleet["b"].to_csv(), "meters/b.csv")
    assert read_path(tmp_path / "meters").steps == 1000
    save(fleet["b"][:700].to_csv(), "meters/b.csv")
    with pytest.raises(InputError, match=r"a\.csv, line 702: "):
        read_path(tmp_path / "meters")


def test_weather_beyond_the_load_hides_no_stray(refusal, fleet):
    frame = fleet[["a"]].assign(temperature=10.0)
    frame.iloc[900:-1, 0] = np.nan
    assert "line 1001: " in refusal(frame.to_csv(), future_covariates=["temperature"])


def test_flags_cut_a_stray_off_or_keep_it(read, fleet):
    content = moved(fleet, [999], 10).to_csv()
    assert (read(content, end="2021-02-20").steps, read(content, screen=False).steps) == (999, 1240)
    assert read(moved(fleet, [0], -10).to_csv(), start="2021-01-01").steps == 999


def test_every_command_names_the_line_and_python_the_row(metercast, fleet):
    run, stray = metercast.fit(fleet, model="Persistence"), moved(fleet, [199], 365)
    data, trained = ["--data.path", metercast.save(stray)], ["--ckpt_path", run.best, "--output", "out.csv"]
    for command in (["inspect"], ["fit"], ["test", *trained], ["predict", *trained]):
        assert "line 201: '2022-01-12 07:00:00'" in metercast.refuses(*command, *data)
    for function in (package.read, package.fit, package.load(run.best).predict):
        with pytest.raises(InputError, match="row 200: '2022-01-12 07:00:00'"):
            function(stray)


def test_the_example_files(read_path, shared_data):
    with pytest.raises(InputError, match="line 201: '2024-01-10 07:00:00'"):
        read_path(shared_data / "cases/readings/year2024.csv")
    assert len(read_path(shared_data / "cases/readings/one_meter_unit.csv").series) == 6
