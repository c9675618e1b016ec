"""Our DataModule and models under a plain Trainer, with Lightning's own callbacks, loggers and tuner."""

import pickle
import re
import subprocess
import sys
from pathlib import Path

import lightning
import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, LearningRateMonitor, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.tuner import Tuner
from torch import nn

from metercast import Batch, InputError, LoadDataModule, NeuralForecaster, fit, load, models
from metercast.lightning_modules.catalogue import models as catalogue

pytestmark = [pytest.mark.usefixtures("metercast"), pytest.mark.filterwarnings("ignore:::lightning")]
QUANTILES = [0.1, 0.9]
SMALL = {
    "ProfileMLP": {"width": 16},
    "Transformer": {"d_model": 8, "heads": 2, "layers": 1},
    "MLP": {"width": 8},
    "Blend": {"members": [{"model": "ProfileMLP", "width": 16}, "LinearRegression"]},
    "LinearRegression": {},
}


def trainer_with(**arguments):
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}
    return lightning.Trainer(**{"max_steps": 10, **quiet, **arguments})


def predicted(trainer, model, data, **arguments):
    table = pd.concat(trainer.predict(model, datamodule=data, **arguments))
    return table.sort_values(["series", "timestamp"], ignore_index=True)


def fitted(fleet, name="ProfileMLP", **arguments):
    data, model = (
        LoadDataModule(fleet, lookback=48),
        getattr(models, name)(**SMALL[name], quantiles=QUANTILES),
    )
    trainer = trainer_with(**arguments)
    trainer.fit(model, datamodule=data)
    return trainer, model, data


@pytest.mark.parametrize(
    ("name", "strategy"),
    [
        ("ProfileMLP", "clustered"),
        ("Transformer", "multivariate"),
        ("MLP", "local"),
        ("LinearRegression", "local"),
        ("Blend", "global"),
    ],
)
def test_a_plain_trainer_gives_what_fit_gives(fleet, name, strategy):
    settings, kind = {"lookback": 48, "strategy": strategy, "country": "DE"}, getattr(models, name)
    data, model = LoadDataModule(fleet, **settings), kind(**SMALL[name], quantiles=QUANTILES)
    config = {"trainer": {"max_steps": 10, "precision": 32}, "report": False}
    run, trainer = fit(fleet, model=model, config=config, **settings), trainer_with()
    trainer.fit(model, datamodule=data)
    checkpoint = trainer.checkpoint_callback.best_model_path

    (tested,), (validated,) = (
        score(model, datamodule=data, verbose=False) for score in (trainer.test, trainer.validate)
    )
    assert tested["test/pinball"] == pytest.approx(run.metrics["test"]["pinball"], rel=1e-6)
    assert validated["validation/mae"] == pytest.approx(run.metrics["validation"]["mae"], rel=1e-6)
    expected = load(run).predict(fleet)
    for table in (
        predicted(trainer, model, data),
        predicted(trainer, *pickle.loads(pickle.dumps((model, LoadDataModule(fleet))))),
        load(checkpoint).predict(fleet),
        *(
            predicted(trainer, kind.load_from_checkpoint(path), LoadDataModule(fleet))
            for path in (checkpoint, run.checkpoint)
        ),
        predicted(trainer, kind(**model.hparams), LoadDataModule(fleet), ckpt_path=run.checkpoint),
    ):
        pd.testing.assert_frame_equal(table, expected, check_exact=True)


@pytest.mark.parametrize("name", catalogue())
def test_every_model_is_public_and_records_its_arguments(name):
    model = getattr(models, name)(quantiles=[0.9])
    assert model.hparams.quantiles == [0.9]
    assert type(model)(**model.hparams).hparams == model.hparams


def test_a_trainer_without_a_limit_takes_the_models_budget(fleet, monkeypatch):
    monkeypatch.setattr(models.ProfileMLP, "most_steps", 12)
    trainer, model, _ = fitted(fleet, max_steps=-1)
    assert (trainer.global_step, model.ready.item()) == (12, True)


@pytest.mark.parametrize(
    "arguments",
    [
        {"limit_val_batches": 0},
        {"max_steps": -1, "max_epochs": 2, "check_val_every_n_epoch": 5},
        {"precision": "bf16-mixed", "gradient_clip_val": 0.5, "accumulate_grad_batches": 2},
        {"val_check_interval": 0.5},
    ],
)
def test_any_trainer_leaves_a_trained_and_calibrated_model(fleet, arguments):
    trainer, model, _ = fitted(fleet, **arguments)
    trainer.save_checkpoint("after.ckpt")
    for path in filter(None, ("after.ckpt", trainer.checkpoint_callback.best_model_path)):
        loaded = models.ProfileMLP.load_from_checkpoint(path)
        assert loaded.ready.all()
        assert loaded.calibration.is_fitted
        torch.testing.assert_close(loaded.networks.state_dict(), model.networks.state_dict())


def test_stock_callbacks_and_loggers_follow_the_training(fleet):
    best = ModelCheckpoint(monitor="validation/mae_scaled")
    callbacks = [
        best,
        EarlyStopping("validation/loss", min_delta=10, patience=2),
        LearningRateMonitor("step"),
    ]
    logger = CSVLogger("logs")
    trainer, model, data = fitted(
        fleet, max_steps=50, callbacks=callbacks, logger=logger, log_every_n_steps=1
    )
    log = pd.read_csv(Path(logger.log_dir) / "metrics.csv")
    assert trainer.global_step == 15
    np.testing.assert_allclose(log["lr-AdamW"].dropna(), log["train/learning_rate"].dropna())
    assert "width: 16" in (Path(logger.log_dir) / "hparams.yaml").read_text()
    (scores,) = trainer.validate(model, datamodule=data, ckpt_path="best", verbose=False)
    assert scores["validation/mae_scaled"] == pytest.approx(log["validation/mae_scaled"].min())


def test_a_trainers_checkpoint_resumes_to_the_same_weights(fleet):
    every = ModelCheckpoint("steps", "{step}", save_top_k=-1)
    _, whole, _ = fitted(fleet, callbacks=[every])
    model, data = models.ProfileMLP(**whole.hparams), LoadDataModule(fleet, lookback=48)
    trainer_with().fit(model, datamodule=data, ckpt_path="steps/step=6.ckpt")
    torch.testing.assert_close(model.networks.state_dict(), whole.networks.state_dict(), rtol=0, atol=0)
    with pytest.raises(InputError, match=r"data differ"):
        trainer_with().fit(
            models.ProfileMLP(**whole.hparams),
            LoadDataModule(fleet + 1, lookback=48),
            ckpt_path="steps/step=6.ckpt",
        )


def test_the_learning_rate_finder_sets_the_rate_and_leaves_no_trace(fleet):
    model, data, trainer = models.MLP(width=8), LoadDataModule(fleet, lookback=48), trainer_with()
    found = Tuner(trainer).lr_find(model, datamodule=data, num_training=40, max_lr=1e3)
    assert model.learning_rate == model.hparams.learning_rate == found.suggestion()
    assert np.ptp(found.results["loss"]) > 0.1
    fresh = models.MLP(width=8, learning_rate=model.learning_rate)
    trainer.fit(model, datamodule=data)
    trainer_with().fit(fresh, datamodule=data)
    torch.testing.assert_close(model.networks.state_dict(), fresh.networks.state_dict(), rtol=0, atol=0)


def test_a_loaded_model_is_fine_tuned_as_by_init_from(fleet, make_fleet):
    config, others = {"trainer": {"max_steps": 10}, "report": False}, make_fleet(meters="xy", seed=1)
    source = fit(fleet, model=models.ProfileMLP(width=16), lookback=48, config=config)
    model = models.ProfileMLP.load_from_checkpoint(source.checkpoint, learning_rate=1e-3)
    trainer, data = trainer_with(), LoadDataModule(others)
    trainer.fit(model, datamodule=data)
    expected = load(fit(others, init_from=source, config=config)).predict(others)
    pd.testing.assert_frame_equal(predicted(trainer, model, data), expected, check_exact=True)


def test_new_data_are_forecast_in_the_scale_of_the_training(fleet):
    trainer, model, _ = fitted(fleet)
    recent = fleet[-100:][["c", "a"]]
    table = predicted(trainer, model, LoadDataModule(recent))
    expected = predicted(trainer, model, LoadDataModule(fleet))
    np.testing.assert_allclose(
        *(one[one["series"] != "b"]["forecast"] for one in (table, expected)), rtol=1e-5
    )
    assert set(table["status"][table["series"] == "b"]) == {"none"}


def test_forward_maps_a_batch_to_a_standardised_forecast(fleet):
    _, model, data = fitted(fleet, "LinearRegression")
    batch = next(iter(data.test_dataloader()))
    assert (model(batch) - batch.target).abs().mean() < 0.5 * batch.target.abs().mean()


class Plain(lightning.LightningModule):
    def __init__(self, dimensions):
        super().__init__()
        self.linear = nn.Linear(dimensions.lookback, dimensions.horizon)

    def training_step(self, batch: Batch):
        return (self.linear(batch.past_load) - batch.target)[batch.target_mask].abs().mean()

    def validation_step(self, batch):
        self.log("error", self.training_step(batch))

    test_step = validation_step

    def predict_step(self, batch):
        return self.linear(batch.past_load) * batch.scale + batch.offset

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.01)


def test_a_plain_lightning_module_learns_from_batches(fleet):
    data, trainer = LoadDataModule(fleet[:976], lookback=168), trainer_with(max_steps=100)
    model = Plain(data.dimensions)
    trainer.fit(model, datamodule=data)
    assert trainer.test(model, datamodule=data, verbose=False)[0]["error"] < 0.35
    forecast = torch.cat(trainer.predict(model, datamodule=data))[:, 0]
    np.testing.assert_allclose(forecast.mean(dim=1), fleet[976:].mean(), rtol=0.1)
    with pytest.raises(InputError, match=r"Subclass metercast.NeuralForecaster"):
        trainer_with().fit(model, datamodule=LoadDataModule(fleet, lookback=168, strategy="local"))


class Last(nn.Linear):
    def forward(self, batch):
        return super().forward(batch.past_load[..., -self.in_features :])


class FromANotebook(NeuralForecaster):
    def __init__(self, steps=24, **kwargs):
        super().__init__(loss="l1", patience=9, **kwargs)
        self.steps = steps

    def build_network(self, dimensions):
        return Last(self.steps, dimensions.horizon)


def test_a_class_of_ones_own_needs_no_plugin(fleet):
    config = {"trainer": {"max_steps": 10}, "report": False}
    run = fit(fleet, model=FromANotebook(12), quantiles=QUANTILES, config=config, lookback=48)
    model, trainer = FromANotebook(12, quantiles=QUANTILES), trainer_with()
    trainer.fit(model, datamodule=LoadDataModule(fleet, lookback=48))
    expected = load(run).predict(fleet)
    for path in (run.checkpoint, trainer.checkpoint_callback.best_model_path):
        assert FromANotebook.load_from_checkpoint(path).steps == 12
        assert load(path, plugin=FromANotebook).predict(fleet).equals(expected)
    assert load(fit(fleet, model=FromANotebook, config=config)).name == "FromANotebook"
    with pytest.raises(InputError, match=r"holds a FromANotebook.*add `plugin`"):
        load(run.folder)


def test_mistakes_are_named_in_pythons_terms(fleet):
    trainer, model, data = fitted(fleet)
    path, untrained = trainer.checkpoint_callback.best_model_path, models.MLP()
    for mistake, expected in (
        (lambda: trainer.test(untrained, datamodule=data), "not trained yet"),
        (lambda: trainer_with().fit(untrained, data.train_dataloader()), "Pass one as `datamodule`"),
        (lambda: trainer.test(model, data.test_dataloader()), "Pass the LoadDataModule"),
        (
            lambda: trainer.test(model, datamodule=LoadDataModule(fleet, horizon=3)),
            "with `horizon=24`, not 3",
        ),
        (lambda: models.MLP.load_from_checkpoint(path), "holds a ProfileMLP"),
        (lambda: trainer_with().fit(model.with_quantiles([0.2, 0.8]), datamodule=data), "to go on training"),
        (lambda: models.Transformer(heads=7), "^`heads` must be a divisor of `d_model`"),
        (lambda: LoadDataModule(fleet, strategy="best"), "^`strategy` cannot be 'best'"),
        (lambda: fit(fleet, model=Plain), "is no metercast.Forecaster"),
    ):
        with pytest.raises(InputError, match=expected):
            mistake()


SCRIPT = """
import lightning, metercast
model = metercast.models.LTSFLinear(epsilon=1e-5)
data = metercast.LoadDataModule("{path}", lookback=48, strategy="{strategy}", batch_size=32)
trainer = lightning.Trainer(max_steps=10, accelerator="cpu", devices=2, enable_progress_bar=False)
trainer.fit(model, datamodule=data)
trainer.save_checkpoint("two.ckpt")
"""


@pytest.mark.exhaustive
@pytest.mark.parametrize("strategy", ["global", "local"])
def test_lightnings_own_ddp_trains_as_one_process(metercast, fleet, strategy, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    Path("script.py").write_text(SCRIPT.format(path=metercast.save(fleet), strategy=strategy))
    subprocess.run([sys.executable, "script.py"], check=True, timeout=200)
    model = models.LTSFLinear(epsilon=1e-5)
    trainer_with().fit(model, datamodule=LoadDataModule(fleet, lookback=48, strategy=strategy, batch_size=32))
    two = models.LTSFLinear.load_from_checkpoint("two.ckpt")
    torch.testing.assert_close(two.networks.state_dict(), model.networks.state_dict(), rtol=1e-3, atol=2e-4)


def test_the_manuals_examples_run():
    page = (Path(__file__).parents[2] / "docs" / "lightning.md").read_text()
    names = {}
    exec(
        "".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)).replace("max_steps=100", "max_steps=2"),
        names,
    )
    assert names["tomorrow"].shape == (18, 1, 24)
    assert set(names["forecast"]["status"]) == {"ok"}


def test_a_blends_members_keep_to_the_trainers_time(fleet):
    members = [{"model": "ProfileMLP", "width": 4, "patience": 10**9}, "Persistence"]
    model = models.Blend(members)
    trainer_with(max_steps=-1, max_time={"milliseconds": 200}).fit(model, LoadDataModule(fleet, lookback=48))
    assert model.ready.all()
    assert model.networks[0].budgets[0] > 0
