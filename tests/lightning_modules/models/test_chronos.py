import sys

import numpy as np
import pytest
import torch

from datamodules.errors import InputError
from lightning_modules.models.chronos import _load

BOLT = "amazon/chronos-bolt-tiny"


def test_chronos_2_reads_covariates_and_keeps_its_weights_out_of_the_checkpoint(
    metercast, fleet, tiny_chronos
):
    frame = fleet.assign(known=np.arange(1000) % 13)
    flags = ["--model.name", tiny_chronos, "--data.future_covariates", "known", "--data.stride", 50]
    run = metercast.fit(frame, *flags, model="Chronos")
    assert (list(run.weights), run.metrics["labels"]) == (["ready"], ["pretrained", "weather known"])
    origin = ["--origin", frame.index[900]]
    frame.iloc[900:, 3] *= -1
    assert not metercast.predict(run, *origin).equals(metercast.predict(run, *origin, data=frame))


def test_a_real_bolt_beats_persistence_and_gives_the_librarys_forecast(metercast, fleet):
    try:
        pipeline = _load(BOLT, None)
    except InputError as error:
        pytest.skip(str(error))
    flags = ["--data.lookback", 336, "--data.stride", 11]
    fleet = fleet.assign(
        **{name: fleet[name] - 10**size * (fleet.index.day_of_week < 5) for size, name in enumerate("abc")}
    )
    run = metercast.fit(fleet, *flags, "--model.name", BOLT, model="Chronos")
    assert (
        run.metrics["test"]["mae_scaled"]
        < metercast.fit(fleet, *flags, model="Persistence").metrics["test"]["mae_scaled"]
    )
    direct, _ = pipeline.predict_quantiles(torch.tensor(fleet[-336:].to_numpy().T), 24, [0.5])
    np.testing.assert_allclose(metercast.predict(run)["forecast"], direct.flatten(), rtol=1e-4)
    covariate = ["--data.path", metercast.save(fleet), "--data.past_covariates", "c"]
    assert "reads no covariates" in metercast.refuses(
        "fit", *covariate, "--model", "Chronos", "--model.name", BOLT
    )


def test_a_missing_extra_or_model_is_named(metercast, fleet, monkeypatch, tmp_path, tiny_chronos):
    flags = ["fit", "--data.path", metercast.save(fleet), "--model", "Chronos", "--model.name", tmp_path]
    assert "Check --model.name" in metercast.refuses(*flags)
    monkeypatch.setitem(sys.modules, "chronos", None)
    assert 'pip install ".[chronos]"' in metercast.refuses(*flags)
