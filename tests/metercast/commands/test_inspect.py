import json
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import colors, image

from metercast.lightning_modules.checkpoints import read_checkpoint
from metercast.reports.data_picture import FLAT, SPIKE


def test_json_and_tidy_output(metercast, fleet):
    fleet.iloc[5:9, 1] = np.nan
    flags = ["--data.timezone", "Europe/Berlin", "--data.unit", "kwh", "--data.past_covariates", "c"]
    result = metercast.ok(
        "inspect", "--data.path", metercast.save(fleet), *flags, "--json", "--output", "tidy.csv"
    )
    facts = json.loads(result.out)
    assert facts.pop("sources") == [
        "data0.csv: text with commas, wide; a stamp marks the start of its interval"
    ]
    assert facts.pop("plan")["tables"][0]["timezone"] == "Europe/Berlin"
    roles = [(column["name"], column["role"]) for column in facts.pop("columns")]
    assert roles == [("timestamp", "time"), ("a", "load"), ("b", "load"), ("c", "covariate")]
    assert [(each["gaps"], each["missing"]) for each in facts.pop("quality").values()] == [(0, 0), (1, 4)]
    assert facts == {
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
        "warnings": [],
        "synthetic": False,
        "doubts": [],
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


def test_each_column_has_its_role_and_the_plan_is_shown(metercast, fleet):
    path = metercast.save(fleet[["a"]].cumsum().assign(Status="ok", price=2))
    shown = metercast.ok("inspect", "--data.path", path)
    assert "  running total of load: 'a'\n  status: 'Status'\n  not used: 'price'\n" in shown.out
    assert "Plan:       separator: ',', stamps: start, cumulative: true, measure: energy\n" in shown.out


def test_settings_from_before_running_totals_were_recognised_keep_them(metercast, fleet):
    fleet.cumsum().to_csv("load.csv")
    for version, observed in ((2, 3000), (3, 2997)):
        Path("run.yaml").write_text(f"format_version: {version}\ndata:\n  path: load.csv\n")
        assert (
            json.loads(metercast.ok("inspect", "--config", "run.yaml", "--json").out)["observed"] == observed
        )
    earlier = read_checkpoint(Path(__file__).parents[2] / "stored" / "version-4" / "best.ckpt")
    assert earlier.trained_on.settings.cumulative is False


def test_the_description_marks_bad_meters_and_synthetic_data(metercast, fleet):
    lines = metercast.ok(
        "inspect", "--data.path", metercast.save(fleet.assign(b=1, c=np.nan))
    ).out.splitlines()
    assert [line.split()[-1] for line in lines[-2:]] == ["constant", "empty"]
    assert "18 synthetic meters" in metercast.ok("inspect", "--data.path", "demo").out


def test_faults_are_counted_drawn_and_masked_on_request(metercast, make_fleet):
    def pixels(colour):
        return int(
            (np.abs(image.imread("data.png")[..., :3] - colors.to_rgb(colour)).max(axis=-1) < 0.02).sum()
        )

    fleet = make_fleet(meters=["a", "b", "c", "d", "e_^{"])
    metercast.ok("inspect", "--data.path", metercast.save(fleet), "--plot", "data.png")
    in_the_legend = pixels(FLAT), pixels(SPIKE)
    fleet.iloc[300:348, 0], fleet.iloc[500, 1] = 3.0, 900
    path = metercast.save(fleet)
    shown = metercast.ok("inspect", "--data.path", path, "--plot", "data.png").out
    assert "Readings on flat lines: 47. Spikes: 1. They are kept" in shown
    assert pixels(FLAT) > in_the_legend[0] + 1000
    assert pixels(SPIKE) > in_the_legend[1]

    facts = json.loads(
        metercast.ok("inspect", "--data.path", path, "--data.mask", "[flat_lines,spikes]", "--json").out
    )
    assert facts["observed"] == 5000 - 48
    assert facts["repairs"] == [
        "Masked 47 readings as flat lines: a (47).",
        "Masked 1 readings as spikes: b (1).",
    ]
    assert "one of flat_lines" in metercast.refuses("inspect", "--data.path", path, "--data.mask", "noise")
    assert ".png" in metercast.refuses("inspect", "--data.path", path, "--plot", "data.doc")


def test_an_output_never_lands_among_the_inputs(metercast, fleet):
    Path("meters").mkdir()
    fleet.to_csv("meters/2021.csv")
    assert "also an input" in metercast.refuses(
        "inspect", "--data.path", "meters/*.csv", "--output", "meters/2021.csv"
    )
    assert "read as data" in metercast.refuses(
        "inspect", "--data.path", "meters", "--output", "meters/tidy.csv"
    )
