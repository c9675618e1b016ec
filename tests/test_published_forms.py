"""The configs of data sets that are not at hand, on invented values in their published form."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

CONFIGS = Path(__file__).parents[1] / "configs"


def tidy(metercast, config, path):
    metercast.ok("inspect", "--config", CONFIGS / config, "--data.path", path, "--output", "tidy.csv")
    return pd.read_csv("tidy.csv", dtype={"series": str}).pivot(
        index="timestamp", columns="series", values="load"
    )


def test_uci_load_diagrams(metercast):
    ends = pd.date_range("2013-11-01 00:15", "2014-08-01", freq="15min")
    load = pd.DataFrame(np.random.default_rng(0).gamma(2, 30, (len(ends), 12)), ends).add_prefix("MT_0")
    load.iloc[:192, 1] = 0
    load.to_csv("LD2011_2014.txt", sep=";", decimal=",", quoting=2, float_format=None)
    hours = tidy(metercast, "uci-load-diagrams/global.yaml", "LD2011_2014.txt")
    assert (hours.index[0], hours["MT_01"].first_valid_index()) == (
        "2013-11-01T00:00:00",
        "2013-11-03T00:00:00",
    )
    np.testing.assert_allclose(
        hours["MT_011"], load["MT_011"].to_numpy().reshape(-1, 4).mean(axis=1), rtol=1e-6
    )
    flags = ["--data.path", "LD2011_2014.txt", "--model", "Persistence", "--data.stride", 97]
    assert (
        "Test part, 2014-07-01T00:00:00"
        in metercast.ok("fit", "--config", CONFIGS / "uci-load-diagrams/global.yaml", *flags).out
    )


@pytest.mark.parametrize("name", ["electricity.csv", "electricity.txt", "electricity.txt.gz"])
def test_electricity(metercast, name):
    invented = pd.date_range("2016-07-01 02:00", periods=200, freq="h", name="date")
    load = pd.DataFrame(np.random.default_rng(0).integers(0, 5000, (200, 12)).astype(float), invented)
    if name.endswith("csv"):
        load.rename(columns={11: "OT"}).to_csv(name)
    else:
        load.to_csv(name, header=False, index=False, float_format="%.6f")
        assert "--data.first_timestamp" in metercast.refuses("inspect", "--data.path", name)
    hours = tidy(metercast, "electricity/global.yaml", name)
    assert (hours.index[0], hours.shape) == ("2012-01-01T00:00:00", (200, 12))
    assert hours["3"].tolist() == load[3].tolist()


def test_ausgrid_over_years_with_different_headers(metercast):
    Path("homes").mkdir()
    clocks = ",".join(f"{half // 2 % 24}:{half % 2 * 30:02}" for half in range(1, 49))
    years = {
        "2010-2011": (["29-Jun-11", "30-Jun-11"], ""),
        "2011-2012": (["1/07/2011", "2/07/2011"], ",Row Quality"),
    }
    for year, (days, quality) in years.items():
        rows = [
            f"{home},1.5,2076,{channel},{day},"
            + ",".join(f"{size * half / 1000:g}" for half in range(48))
            + "," * bool(quality)
            for home in (1, 2, 3)
            for day in days
            for channel, size in (("GC", home), ("CL", 7), ("GG", 9))
        ]
        header = f"Customer,Generator Capacity,Postcode,Consumption Category,date,{clocks}{quality}"
        Path(f"homes/{year} Solar home electricity data.csv").write_text(
            "\n".join(['"Read the notes, please"' + "," * 52, header, *rows])
        )
    hours = tidy(metercast, "ausgrid/global.yaml", "homes")
    assert (list(hours), hours.index[0]) == (["1", "3"], "2011-06-29T00:00:00")
    np.testing.assert_allclose(hours["3"], np.tile(3 * (4 * np.arange(24) + 1) / 1000, 4), rtol=1e-6)


def test_panamas_whole_file_is_cut_to_one_year(metercast):
    times = pd.date_range("2019-01-01", "2020-06-27", freq="h", name="datetime")
    weather = [f"{name}_{town}" for town in ("toc", "san", "dav") for name in ("T2M", "QV2M", "TQL", "W2M")]
    pd.DataFrame(1.5, times, ["nat_demand", *weather, "Holiday_ID", "holiday", "school"]).to_csv(
        "continuous dataset.csv"
    )
    flags = ["--data.path", "continuous dataset.csv", "--json"]
    assert json.loads(metercast.ok("inspect", *flags).out)["series"] == ["nat_demand"]
    facts = json.loads(metercast.ok("inspect", "--config", CONFIGS / "panama/rlidt.yaml", *flags).out)
    assert (facts["steps"], facts["covariates"]) == (8760, weather[:4])
