"""The LightningDataModule. It serves a Forecaster, and gives any other LightningModule plain Batches."""

import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import pandas as pd
from lightning.pytorch import LightningDataModule

from metercast.datamodules.batch import Batch, Dimensions, InputSpec
from metercast.datamodules.errors import InputError
from metercast.datamodules.loading.steps import RememberingReader
from metercast.datamodules.preparation.forecast_time import ForecastTime
from metercast.datamodules.preparation.inheritance import in_steps, settings_for_fine_tuning, settings_for_use
from metercast.datamodules.preparation.matching import read_for, schema_of
from metercast.datamodules.preparation.preparation import Preparation, TrainedOn
from metercast.datamodules.preparation.splits import Part
from metercast.datamodules.readers.formats.frames import ArrowStream, with_frames
from metercast.datamodules.settings import DataSettings
from metercast.datamodules.windows.loaders import ScoringLoader, TrainingLoader, TrainingStep
from metercast.datamodules.windows.opening import open_for_forecast, open_for_scoring, open_for_training
from metercast.datamodules.windows.windowed import WindowedData
from metercast.datamodules.windows.windows import IndexedBatch

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | pd.Series | ArrowStream
SpecByStep: TypeAlias = Callable[[int], InputSpec]
"""A model's `input_spec`: what it reads, given the steps per day."""


class LoadDataModule(LightningDataModule):
    """Load of one or more meters, split by time, standardised, and cut into windows.

    Args:
        data: A DataFrame or an Arrow table in any layout, or whatever `--data.path` takes.
        seed: Decides a Forecaster's first weights and the order of the windows. By default it is that of
            `lightning.seed_everything`, or else 0.
        settings: The `--data.*` flags without their prefix, such as `strategy="local"`.
    """

    def __init__(self, data: Source, *, seed: int | None = None, **settings: object) -> None:
        super().__init__()
        self._given = with_frames({"path": data, **settings})
        self._settings, self._seed = DataSettings().updated(self._given), seed
        self._read = RememberingReader()
        self._opened: WindowedData | None = None
        self._training: WindowedData | None = None
        self._serves_forecaster = False

    @classmethod
    def of(cls, training: WindowedData) -> Self:
        """Wrap data that are open for training already."""
        module = cls(str(training.settings.path))
        module._training = training
        return module

    @property
    def dimensions(self) -> Dimensions:
        """The sizes of a Batch, to build a network for."""
        return self._data.dimensions(0)

    def open_for(
        self, stage: str, spec_for: SpecByStep, trained_on: TrainedOn | None, calibrated: bool
    ) -> WindowedData:
        """Open the data for a Forecaster's stage. A trained one gets them in the scale of its training."""
        known = trained_on and self._training and self._training.preparation is trained_on.preparation
        if not trained_on:
            self._opened = self._training = self._open_for_training(self._settings, spec_for)
        elif known and stage != "predict":
            self._opened = self._training
        elif stage == "fit":
            settings = settings_for_fine_tuning(
                trained_on.settings, in_steps(self._given, trained_on.steps_per_day)
            )
            self._opened = self._training = self._open_for_training(
                settings, spec_for, trained_on.preparation
            )
        else:
            settings = settings_for_use(trained_on, self._given, calibrated)
            panel, spec = read_for(settings, trained_on.preparation), spec_for(trained_on.steps_per_day)
            if stage == "predict":
                self._opened = open_for_forecast(panel, settings, spec, trained_on, ForecastTime())
            else:
                part: Part = "test" if stage == "test" else "validation"
                self._opened = open_for_scoring(panel, settings, spec, trained_on, part)
        self._serves_forecaster = True
        return self._data

    def setup(self, stage: str) -> None:
        """Lightning calls this before a Forecaster's own `setup`, which asks for its windows."""
        self._serves_forecaster, self._opened = False, None

    def teardown(self, stage: str) -> None:
        self._serves_forecaster, self._opened = False, self._training or self._opened

    def train_dataloader(self) -> Iterable[Batch | TrainingStep]:
        loader = self._data.train_dataloader()
        return loader if self._serves_forecaster else self._plain(loader, lambda step: step.batch(0))

    def val_dataloader(self) -> Iterable[Batch | IndexedBatch | None]:
        """Thin the windows while training, as --data.validation_windows says, and give all of them after."""
        data, thinned = self._data, self.trainer and self.trainer.state.fn == "fit"
        return self._scoring(data.val_dataloader() if thinned else data.scoring_loader("validation"))

    def test_dataloader(self) -> Iterable[Batch | IndexedBatch | None]:
        return self._scoring(self._data.scoring_loader("test"))

    def predict_dataloader(self) -> Iterable[Batch | IndexedBatch | None]:
        data = self._data
        if not self._serves_forecaster:
            data = open_for_forecast(data.panel, data.settings, data.spec, data.trained_on, ForecastTime())
        return self._scoring(data.predict_dataloader())

    @property
    def _data(self) -> WindowedData:
        self._opened = self._opened or self._open_for_training(self._settings, lambda _: InputSpec())
        return self._opened

    def _open_for_training(
        self, settings: DataSettings, spec_for: SpecByStep, source: Preparation | None = None
    ) -> WindowedData:
        seed = int(os.environ.get("PL_GLOBAL_SEED", 0)) if self._seed is None else self._seed
        panel = self._read(settings, schema_of(source, with_side_files=False) if source else None)
        return open_for_training(panel, settings, spec_for(panel.grid.steps_per_day), seed, source)

    def _scoring(self, loader: ScoringLoader) -> Iterable[Batch | IndexedBatch | None]:
        if self._serves_forecaster:
            return loader
        return self._plain(loader.alone(), lambda indexed: indexed.batch)

    def _plain(
        self, loader: TrainingLoader | ScoringLoader, batch_of: Callable[[Any], Batch]
    ) -> "BatchLoader":
        if len(self._data.preparation.grouping.groups) > 1:
            raise InputError(
                f"The {self._settings.strategy} strategy has several networks, but plain Batches serve one. "
                "Subclass metercast.NeuralForecaster, or use the global or multivariate strategy."
            )
        return BatchLoader(loader, batch_of)


@dataclass(frozen=True)
class BatchLoader:
    loader: Any
    batch_of: Callable[[Any], Batch]

    def __len__(self) -> int:
        return len(self.loader)

    def __iter__(self) -> Iterator[Batch]:
        return map(self.batch_of, self.loader)
