import json

import numpy as np
import pandas as pd


def test_json_and_tidy_output(metercast, fleet):
    fleet.iloc[5:9, 1] = np.nan
    flags = ["--data.timezone", "Europe/Berlin", "--data.unit", "kwh", "--data.past_covariates", "c"]
    result = metercast.ok(
        "inspect", "--data.path", metercast.save(fleet), *flags, "--json", "--output", "tidy.csv"
    )
    assert json.loads(result.out) == {
        "series": ["a", "b"],
        "start": "2021-01-04T00:00:00+01:00",
        "end": "2021-02-14T15:00:00+01:00",
        "steps": 1000,
        "resolution_minutes": 60,
        "timezone": "Europe/Berlin",
        "unit": "kWh",
        "observed": 1996,
        "covariates": ["c"],
        "repairs": [],
        "synthetic": False,
    }
    tidy = pd.read_csv("tidy.csv")
    assert list(tidy) == ["series", "timestamp", "load"]
    assert tidy["load"].tolist() == [*fleet["a"], *fleet["b"].dropna()]
    again = json.loads(metercast.ok("inspect", "--data.path", "tidy.csv", "--json").out)
    assert (again["series"], again["start"], again["observed"]) == (
        ["a", "b"],
        "2021-01-04T00:00:00+01:00",
        1996,
    )


def test_the_description_marks_bad_meters_and_synthetic_data(metercast, fleet):
    lines = metercast.ok(
        "inspect", "--data.path", metercast.save(fleet.assign(b=1, c=np.nan))
    ).out.splitlines()
    assert [line.split()[-1] for line in lines[-2:]] == ["constant", "empty"]
    assert "18 synthetic meters" in metercast.ok("inspect", "--data.path", "demo").out
