import numpy as np
import pytest
import torch

from metercast.lightning_modules.gradients import bank
from metercast.lightning_modules.neural import NeuralForecaster

LOCAL = [
    "--data.strategy",
    "local",
    "--trainer.max_steps",
    40,
    "--model.validate_every",
    4,
    "--data.batch_size",
    16,
]


@pytest.mark.parametrize(
    ("model", "flags"),
    [
        ("LTSFLinear", ["--model.clip_norm", 0.1, "--model.patience", 1, "--model.learning_rate", 0.1]),
        (
            "MLP",
            ["--model.averaging", 0.9, "--model.quantiles", "[0.1,0.9]", "--data.future_covariates", "e"],
        ),
        ("MLP", ["--model.normalise_window", "true", "--model.weekly_profile", "true", "--model.iterate", 6]),
    ],
)
def test_a_stacked_model_equals_one_trained_alone(metercast, make_fleet, monkeypatch, model, flags):
    monkeypatch.setattr(bank, "VALUES_PER_STACK", 35_000 if "e" in flags else 20_000)
    fleet = make_fleet(meters="abcde")
    fleet.iloc[100:300, 0] = np.nan
    together = metercast.fit(fleet, *LOCAL, *flags, model=model)
    learners = [
        name
        for name in torch.load(together.last, weights_only=True)["state_dict"]
        if name.endswith(".weights.0")
    ]
    assert "learners.0.weights.0" in learners
    for number, meter in enumerate("ab"):
        alone = metercast.fit(fleet, *LOCAL, *flags, "--data.series", meter, model=model).weights
        assert alone["ready"].all()
        for name in (name for name in alone if name.startswith("networks.")):
            stacked = together.weights[name.replace("networks.0.", f"networks.{number}.")]
            torch.testing.assert_close(stacked, alone[name], atol=1e-4, rtol=0)


def test_a_diverging_model_leaves_the_rest_of_its_stack_alone(metercast, fleet, monkeypatch):
    healthy = metercast.predict(metercast.fit(fleet, *LOCAL, model="MLP"))
    prepare = NeuralForecaster.start_training

    def prepare_with_one_broken(self):
        prepare(self)
        self.learners[0].weights[0].data[1] = torch.nan

    monkeypatch.setattr(NeuralForecaster, "start_training", prepare_with_one_broken)
    run = metercast.fit(fleet, *LOCAL, model="MLP")
    forecast, others = metercast.predict(run), healthy["series"] != "b"
    assert "NaN or infinite for b." in run.result.err
    assert forecast[others].equals(healthy[others])
