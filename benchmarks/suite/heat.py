"""The daily job on two years of GEFCom2012 whose test part is a summer: all days, and the hottest."""

import argparse
import logging
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import metercast
from benchmarks.suite.tasks import Task
from metercast.lightning_modules.forecasts.forecast import in_order

PERIOD, HOTTEST_DAYS = slice("2005-10-01", "2007-09-30"), 10
MODELS = {"default": None, "ProfileMLP": "ProfileMLP", "GradientBoosting": "GradientBoosting"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="The folder with the real fleets.")
    logging.getLogger("metercast").setLevel(logging.ERROR)
    load, settings = Task("gefcom2012", weather=True, daily=True).open(parser.parse_args().data)
    load, rows = load.loc[PERIOD], {}
    warmth = settings["covariates"][0].loc[PERIOD].iloc[:, 0].resample("D").mean()
    for name, model in MODELS.items():
        with tempfile.TemporaryDirectory() as folder:
            run = metercast.fit(load, model=model, folder=Path(folder), config={"report": False}, **settings)
            predictor = metercast.load(run)._predictor
            fitted = predictor.for_scoring(predictor.settings_for({}), "test")
            forecast = in_order(list(fitted.forecast_all(fitted.windowed_data.scoring_loader("test"))))
        actual, errors = (
            forecast.actual * forecast.observed,
            (forecast.values - forecast.actual) * forecast.observed,
        )
        sums = {"load": actual, "error": errors.abs(), "bias": errors}
        days = pd.DataFrame(
            {key: values.nansum(dim=(1, 2)).numpy() for key, values in sums.items()},
            load.index[np.asarray(forecast.origins)],
        )
        hottest = days.loc[warmth[days.index].nlargest(HOTTEST_DAYS).index]
        rows[name] = {
            "MAE": days["error"].sum() / int(forecast.observed.sum()),
            "error, %": 100 * days["error"].sum() / days["load"].sum(),
            **{
                f"hottest days' {key}, %": 100 * hottest[key].sum() / hottest["load"].sum()
                for key in ("error", "bias")
            },
        }
    print(pd.DataFrame(rows).T.round(1).to_string())


if __name__ == "__main__":
    main()
