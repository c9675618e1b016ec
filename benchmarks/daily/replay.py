"""Replay mornings into an archive: do its scores equal the backtest's, and are faults alerted?

python -m benchmarks.daily.replay ../shared/data [--fleet gefcom2012] [--model LinearRegression] [--weather]
"""

import argparse
import json
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

import metercast
from benchmarks.fleets import FLEETS, ROOT, command, fleet_flags
from metercast.config.yaml_files import read_config
from metercast.datamodules.panel.panel import Panel
from metercast.datamodules.panel.timegrid import DAY
from metercast.datamodules.preparation.forecast_time import ForecastTime
from metercast.datamodules.screening.impossible import mask_impossible
from metercast.forecasting.issuing import add_to_archive
from metercast.forecasting.outcomes import by_precedence
from metercast.forecasting.predictor import Predictor
from metercast.forecasting.request import ForecastRequest
from metercast.monitoring.monitor import review_panel
from metercast.monitoring.scorecard import ArchivedMeters
from metercast.storage.archive import Archive

MORNINGS, DAYS_OF_HISTORY = 90, 70
SCORES = ("points", "mae", "rmse", "mae_scaled", "mse_scaled", "mape", "nmae", "bias", "pinball", "coverage")
WEATHER = {"gefcom2012": "temperature_history.csv", "cambridge-estates": "bedford_weather.parquet"}
FAULTS: dict[str, Callable[[np.ndarray], np.ndarray | float]] = {
    "no readings": lambda load: np.nan,
    "zeros": lambda load: 0.0,
    "stuck": lambda load: load[0],
    "halved": lambda load: load / 2,
    "doubled": lambda load: load * 2,
    "times 1,000": lambda load: load * 1000,
    "flipped sign": lambda load: -load,
}
FAULT_HOURS = (48, 168)


@dataclass(frozen=True)
class Replay:
    folder: Path
    days: pd.DatetimeIndex
    path: Path
    """The readings of the replayed days, and of the weeks before them."""

    @classmethod
    def fit(cls, folder: Path, data: Path, fleet: str, flags: list[str], end: str | None) -> "Replay":
        """Fit a model whose test part is the mornings to replay."""
        settings = read_config(ROOT / "configs" / fleet / "global.yaml").section("data")
        readings = metercast.read(data / fleet / FLEETS[fleet], **settings, end=end)
        last = readings["timestamp"].max() + pd.Timedelta(hours=1)
        days = pd.date_range(end=last.tz_localize(None).normalize(), periods=MORNINGS + 1)[:-1]
        split = f"[{days[0] - 120 * DAY:%Y-%m-%d},{days[0]:%Y-%m-%d}]"
        timing = ["--data.issue_time=10:00", "--model.quantiles=[0.1,0.9]", f"--data.split={split}"]
        command(
            "fit", *fleet_flags(data, fleet), *flags, *timing, f"--data.end={last.isoformat()}",
            "--report=false", f"--trainer.default_root_dir={folder / 'run'}",
        )  # fmt: skip
        clock = readings["timestamp"].dt.tz_localize(None)
        recent = readings[(clock >= days[0] - DAYS_OF_HISTORY * DAY) & (clock < days[-1] + DAY)]
        recent.pivot(index="timestamp", columns="series", values="load").to_parquet(folder / "recent.parquet")
        return cls(folder, days, folder / "recent.parquet")

    @property
    def checkpoint(self) -> Path:
        return self.folder / "run" / "checkpoints" / "best.ckpt"

    def through_the_commands(self, name: str, *flags: str) -> tuple[dict[str, float], pd.DataFrame]:
        """Return the scores and the alerts of `predict --archive` each morning, and then `monitor`."""
        common = [f"--archive={self.folder / name}", f"--data.path={self.path}"]
        for day in self.days:
            output = f"--output={self.folder / 'forecast.csv'}"
            command(
                "predict", f"--ckpt_path={self.checkpoint}", *common, f"--day={day:%Y-%m-%d}", output, *flags
            )
        results = self.folder / f"{name}-results"
        command("monitor", *common, f"--output={results}")
        return json.loads((results / "metrics.json").read_text())["issued"], pd.read_csv(
            results / "alerts.csv"
        )

    def with_faults(self, rounds: int) -> Iterator[tuple[Archive, Panel, pd.DataFrame]]:
        """Replay with faults in the readings, so that the forecasts read them too."""
        predictor = metercast.load(self.checkpoint)._predictor
        clean = predictor.read(
            ForecastRequest(
                predictor.settings_for({"path": str(self.path)}), ForecastTime(day=f"{self.days[0]}")
            )
        )
        for seed in range(rounds):
            panel, faults = inject(clean, self.days, np.random.default_rng(seed))
            yield self.issue_all(predictor, panel, f"faults-{seed}"), panel, faults

    def issue_all(self, predictor: Predictor, panel: Panel, name: str) -> Archive:
        archive, settings = Archive(self.folder / name), predictor.settings_for({"path": str(self.path)})
        for day in self.days:
            prediction = predictor.forecast(
                ForecastRequest(settings, ForecastTime(day=f"{day}"), archive=archive), panel
            )
            add_to_archive(archive, predictor, prediction)
        return archive


def inject(panel: Panel, days: pd.DatetimeIndex, random: np.random.Generator) -> tuple[Panel, pd.DataFrame]:
    """Give each meter one fault, at any hour of the replay at which it has two days of varying readings."""
    load, faults = np.array(panel.load), []
    start = panel.grid.step_at(f"{days[0]}", "The replay's start")
    for row, name in enumerate(panel.series):
        first = int(random.integers(start, start + 24 * len(days) - FAULT_HOURS[0]))
        steps, fault = slice(first, first + int(random.integers(*FAULT_HOURS))), random.choice(list(FAULTS))
        if np.ptp(load[row, first : first + FAULT_HOURS[0]]) > 0:
            load[row, steps] = FAULTS[fault](load[row, steps])
            faults.append((name, fault, *panel.grid.times(np.array([steps.start, steps.stop]))))
    table = pd.DataFrame(faults, columns=["series", "fault", "start", "end"])
    return mask_impossible(replace(panel, load=load)), table


def alerts_of(archive: Archive, panel: Panel) -> pd.DataFrame:
    issues = by_precedence(archive.issues())
    return review_panel(archive, issues, ArchivedMeters.of(archive, issues), panel).alerts


def alerted_in_time(archive: Archive, panel: Panel, faults: pd.DataFrame) -> list[bool]:
    """Tell for each fault whether `monitor` names it from the readings of its first two days."""
    found = []
    for fault in faults.itertuples():
        alerts = alerts_of(
            archive, panel.between(0, panel.grid.step_at(fault.start.isoformat(), "A fault") + 48)
        )
        found.append(bool((alerts["series"].eq(fault.series) & (alerts["end"] > fault.start)).any()))
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--fleet", choices=FLEETS, default="gefcom2012")
    parser.add_argument("--model", help="By default that of `fit`.")
    parser.add_argument("--weather", action="store_true")
    parser.add_argument("--end", help="Replay the mornings before this day, not the fleet's last.")
    parser.add_argument("--rounds", type=int, default=5, help="Each gives every meter one fault.")
    options = parser.parse_args()
    data, flags = options.data.resolve(), [f"--model={options.model}"] * bool(options.model)
    flags += [f"--data.covariates={data / options.fleet / WEATHER[options.fleet]}"] if options.weather else []
    with tempfile.TemporaryDirectory() as folder:
        replay = Replay.fit(Path(folder), data, options.fleet, flags, options.end)
        backtest = json.loads((replay.folder / "run" / "metrics.json").read_text())["test"]
        fixed, _ = replay.through_the_commands("fixed", "--adapt=false")
        adapted, alerts = replay.through_the_commands("adapted")
        scores = pd.DataFrame({"backtest": backtest, "archive": fixed, "archive, adapted": adapted})
        print(scores.loc[list(SCORES)].to_string(float_format="{:.7g}".format))
        weeks = adapted["points"] / 168
        print(
            f"\nAlerts on the untouched readings: {len(alerts)}, "
            f"or {100 * len(alerts) / weeks:.2f} per 100 meter-weeks"
        )
        print(*(" ".join(map(str, alert)) for alert in alerts.head(20).to_numpy()), sep="\n")
        rounds = [
            faults.assign(alerted=alerted_in_time(archive, panel, faults))
            for archive, panel, faults in replay.with_faults(options.rounds)
        ]
    if rounds:
        faults = pd.concat(rounds)
        print(f"\nFaults alerted within two days: {faults['alerted'].sum()} of {len(faults)}")
        print(faults.groupby("fault")["alerted"].agg(["sum", "count"]).to_string())


if __name__ == "__main__":
    main()
