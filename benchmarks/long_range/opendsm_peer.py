"""OpenDSM's hourly model on the buildings, a year ahead with the weather that came.

It needs an environment of its own:

    pip install opendsm==1.2.7 'multimethod<2' 'pandas<3' 'numpy<2.3' 'scikit-learn<1.8' pyarrow
    python benchmarks/long_range/opendsm_peer.py ../shared/data
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from opendsm import eemeter  # type: ignore[import-not-found]

EVERY_NTH_BUILDING, YEARS = 3, ("2018", "2019")


def forecast(baseline: pd.DataFrame, year: pd.DataFrame) -> pd.Series:
    """OpenDSM needs the year's readings to find its clock changes."""
    data = eemeter.HourlyBaselineData(baseline, is_electricity_data=True)
    try:
        model = eemeter.HourlyModel().fit(data, ignore_disqualification=True)
    except ValueError as error:  # It refuses its own model if that has kept no coefficient.
        print(f"The baseline's mean stands in: {error}")
        return pd.Series(baseline["observed"].mean(), year.index)
    ahead = eemeter.HourlyReportingData(year, is_electricity_data=True)
    return model.predict(ahead, ignore_disqualification=True)["predicted"]


def main() -> None:
    load, weather = (
        pd.read_parquet(Path(sys.argv[1], "cambridge-estates", name))
        .set_index("timestamp")
        .tz_localize("UTC")
        for name in ("buildings_2017_2019.parquet", "bedford_weather.parquet")
    )
    given = {"temperature": weather["air_temperature_c"] * 1.8 + 32, "ghi": weather["global_irradiance_w_m2"]}
    errors = []
    for building in load.columns[::EVERY_NTH_BUILDING]:
        table = pd.DataFrame({"observed": load[building], **given}, load.index, dtype=float)
        table = table.tz_convert("Europe/London").rename_axis(None)
        for year in YEARS:
            baseline, actual = table.loc[str(int(year) - 1)], table.loc[year]  # It takes one year.
            predicted = forecast(baseline, actual)
            errors.append((predicted - actual["observed"]).abs().mean() / actual["observed"].abs().mean())
    print(f"Mean absolute error over the mean load, in {len(errors)} meter-years: {np.mean(errors):.3f}")


if __name__ == "__main__":
    main()
