"""What screening's repairs do to the error on real meters into which no fault was put."""

from pathlib import Path

import numpy as np

from benchmarks.trust.injection import Fleet, fleets_for
from metercast.api import with_frames
from metercast.datamodules.preparation.splits import Part


def report(data: Path, runs: Path, part: Part, model_name: str, forecasts: int) -> None:
    """Score the same windows with the repairs and without them."""
    for name in fleets_for(model_name):
        fleet = Fleet.read(data, name)
        predictor = fleet.model(model_name, runs)._predictor
        settings = predictor.settings_for(with_frames({"path": fleet.load, **fleet.settings}))
        model = predictor.for_scoring(settings, part)
        windows = model.windowed_data
        schedule = windows.thin(windows.schedule(part, stride=1), forecasts / len(windows.panel.series))
        loader, errors = windows.loader_for(schedule, part), []
        for version in (loader, loader.unrepaired()):
            errors.append(0.0)
            for forecast in model.forecast_all(version):
                sums = ((forecast.scored_values - forecast.actual).abs() * forecast.observed).sum(dim=-1)
                errors[-1] += np.nansum(sums.numpy() / windows.deviation[forecast.rows])
        masked = 1 - windows.panel.observed.sum() / np.count_nonzero(~np.isnan(windows.as_read))
        print(f"{name}: mae_scaled {errors[0] / errors[1] - 1:+.2%}, masked {masked:.2%}", flush=True)
