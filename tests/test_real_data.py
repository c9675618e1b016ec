"""The published facts of the real data sets. Accuracy on them is a benchmark's job."""

import json
from pathlib import Path

import numpy as np
import pytest

from datamodules.readers.source import read_panel
from datamodules.settings import SourceSettings

CONFIG = Path(__file__).parents[1] / "configs" / "gefcom2012" / "global.yaml"


@pytest.mark.parametrize(
    ("file", "shape", "values", "total"),
    [
        ("gefcom2012/Load_history.csv", (20, 39_414), 761_400, 62_706_302_622),
        ("cambridge-estates/buildings_2017_2019.parquet", (55, 26_280), 1_441_990, 210_885_250.1),
        ("sgsc-households/homes_hourly.parquet", (64, 13_920), 885_539, 392_866.316),
        ("panama/load_weather_2019_2020.csv", (1, 9_610), 9_610, 11_646_391.4572),
        ("panama/train.csv", (1, 36_720), 36_720, 43_118_322.8093),
    ],
)
def test_files_read_to_their_published_facts(shared_data, file, shape, values, total):
    panel = read_panel(SourceSettings(path=str(shared_data / file)))
    assert (panel.load.shape, panel.observed.sum()) == (shape, values)
    assert np.nansum(panel.load, dtype=np.float64) == pytest.approx(total, rel=1e-8)


def test_every_gefcom_zone_gets_all_stations(shared_data):
    folder = shared_data / "gefcom2012"
    settings = SourceSettings(
        path=str(folder / "Load_history.csv"), covariates=[str(folder / "temperature_history.csv")]
    )
    covariates = read_panel(settings).covariates
    assert [each.per_series for each in covariates] == [False] * 11
    assert sum(np.isfinite(each.values).sum() for each in covariates) == 433_554


def test_gefcom_yesterday_matches_the_reference(shared_data, metercast):
    path = shared_data / "gefcom2012" / "Load_history.csv"
    metercast.ok(
        *("fit", "--config", CONFIG, "--data.path", path, "--trainer.default_root_dir", "run"),
        *("--model", "Persistence", "--model.lag", 24),
    )
    test = json.loads(Path("run/metrics.json").read_text())["test"]
    assert (test["points"], round(test["mae_scaled"], 3)) == (3_772_320, 0.453)
