"""The small real tasks of the table, and the size at which each space is trained on them."""

from dataclasses import dataclass
from pathlib import Path

from benchmarks.suite import tasks as suite
from metercast.config.layers import FlatSettings

SPACES = ("transformer", "default")
"""The names of their files in sweeps/."""
SCORED_WINDOWS = 500
"""About this many windows of the validation part give a training's final error."""
STRIDES = (1, 5, 7, 11, 13, 17)
"""None divides a day, so all hours are scored."""


@dataclass(frozen=True)
class Task:
    fleet: str
    meters: int
    days: int
    weather: bool = False
    horizon: int = 1
    width: int = 16
    steps: int = 100
    """The last three are the Transformer's. They differ, so that no one setting suits all tasks."""

    def settings(self, space: str, data: Path, folder: Path) -> FlatSettings:
        """Write the task's readings into the folder, and return the settings of `tune` for it."""
        load, place = suite.Task(self.fleet, self.weather, hourly=True).open(data)
        load = load.iloc[:, : self.meters].dropna(how="all").iloc[-24 * self.days :]
        load.to_parquet(path := folder / f"{self.fleet}.parquet")
        least_stride = load.size / 10 / SCORED_WINDOWS
        settings = {
            "seed_everything": 0,
            "data.path": str(path),
            "data.stride": min(STRIDES, key=lambda stride: abs(stride - least_stride)),
            **{f"data.{name}": place[name] for name in ("timezone", "country", "stamps")},
        }
        for weather in place.get("covariates", ()):
            weather = weather[weather["series"].isin(load.columns)] if "series" in weather else weather
            weather[weather.index.isin(load.index)].to_parquet(path := path.with_suffix(".weather.parquet"))
            settings["data.covariates"] = [str(path)]
        if space == "default":
            return settings | {
                "data.batch_size": 128,
                "data.validation_windows": 192,
                "trainer.max_steps": 150,
                "model.averaging": 0.94,  # It spans as much of these steps as the default does of 600.
            }
        return settings | {
            "model": "RLIDTTransformer",
            "model.calendar": False,
            "model.d_model": self.width,
            "model.feedforward": 2 * self.width,
            "data.lookback": 24,
            "data.batch_size": 16,
            "data.validation_windows": 128,
            "data.horizon": self.horizon,
            "trainer.max_steps": self.steps,
        }


LEARNING = (
    Task("ercot_zones", 4, 365, weather=True),
    Task("bdg2", 8, 365, horizon=6),
    Task("london_homes", 6, 300, width=32),
    Task("wpd_substations", 1, 365, weather=True, width=32, steps=200),
    Task("johor", 1, 700, weather=True, steps=200),
    Task("citylearn_homes", 4, 180, horizon=6),
    Task("great_britain", 1, 365, width=32),
    Task("tetouan", 3, 360, weather=True, horizon=12),
)
"""From the pretraining fleets. They teach the policies, and choose the defaults of `tune`."""
JUDGING = (
    Task("gefcom2012", 4, 365, weather=True),
    Task("buildings", 8, 365, weather=True, horizon=6),
    Task("homes", 6, 300),
    Task("victoria", 1, 700, weather=True, width=32, steps=200),
    Task("delhi", 1, 365, weather=True, horizon=12),
    Task("ucsd", 4, 180, width=32),
)
"""From the benchmark fleets. They steer nothing."""
