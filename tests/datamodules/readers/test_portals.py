"""Each known portal has an invented fixture in portals/, which its plan reads."""

from importlib.resources import files
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

FIXTURES = Path(__file__).with_name("portals")
PORTALS = [
    path.name.removesuffix(".yaml")
    for path in files("metercast.datamodules.readers.portals").iterdir()
    if path.name.endswith(".yaml")
]


@pytest.mark.parametrize("portal", sorted(PORTALS))
def test_a_portals_plan_reads_its_fixture(read, read_path, portal):
    expected, path = (
        yaml.safe_load((FIXTURES / "expected.yaml").read_text())[portal],
        FIXTURES / f"{portal}.csv",
    )
    if zone := expected.pop("weather_in", None):
        load = pd.Series(1.0, pd.date_range(expected["first"][:10], periods=24, freq="h"), name="kW")
        panel = read(load.to_csv(), timezone=zone, covariates=[str(path)])
        name, values, plan = (
            panel.covariates[0].name,
            panel.covariates[0].values[0],
            panel.plan["covariates"][0],
        )
    else:
        panel = read_path(path)
        name, values, plan = panel.series[0], panel.load[0], panel.plan["tables"][0]
    first = panel.grid.label(int(np.isfinite(values).argmax()))
    assert {"series": name, "first": first, "sum": np.nansum(values)} == expected
    assert plan["portal"]
