import numpy as np
import pytest
import yaml

from metercast import models


def test_a_blend_is_the_weighted_mean_of_its_members_as_they_train_alone(metercast, fleet):
    data = metercast.save(fleet)
    members = "[{model: ProfileMLP, width: 16, validate_every: 3}, LinearRegression, Persistence]"
    blend = metercast.fit(data, "--model.members", members, model="Blend")
    alone = [metercast.fit(data, model=name) for name in ("ProfileMLP", "LinearRegression", "Persistence")]
    weights = blend.weights["networks.0.weights"].numpy()
    forecasts = np.stack([metercast.predict(run)["forecast"] for run in alone], axis=1)
    np.testing.assert_allclose(metercast.predict(blend)["forecast"], forecasts @ weights, rtol=1e-5)
    assert blend.metrics["validation"]["mae_scaled"] < min(
        run.metrics["validation"]["mae_scaled"] for run in alone
    )
    assert not (blend.folder / ".members").exists()


def test_chronos_joins_with_its_label_and_without_its_weights(metercast, fleet, tiny_chronos):
    members = f"[LinearRegression, {{model: Chronos, name: {tiny_chronos}, context: 96}}]"
    run = metercast.fit(fleet, "--model.members", members, "--data.stride", 11, model="Blend")
    assert run.metrics["labels"] == ["pretrained"]
    assert not any("members.1" in name for name in run.weights)
    assert run.weights["networks.0.weights"][0] > 0.9  # This Chronos has random weights.
    assert set(metercast.predict(run)["status"]) == {"ok"}


@pytest.mark.parametrize(
    ("members", "expected"),
    [
        ("[ProfileMLP]", "two models or more"),
        ("[ProfileMLP,Ridge]", "no model 'Ridge'"),
        ("[ProfileMLP,Blend]", "no model 'Blend'"),
        ("[MLP,{model: ProfileMLP, widht: 3}]", "Did you mean width?"),
        ("[MLP,{model: ProfileMLP, width: wide}]", "wrong type"),
        ("[MLP,Seq2Seq]", "calendar of its own"),
    ],
)
def test_bad_members_are_refused(metercast, members, expected):
    assert expected in metercast.refuses(
        "fit", "--data.path", "demo", "--model", "Blend", "--model.members", members
    )


def test_a_blend_has_the_same_members_in_python_as_on_the_command_line(metercast):
    printed = metercast.ok("fit", "--data.path", "demo", "--model", "Blend", "--print_config").out
    members = models.Blend().hparams["members"]
    assert members == yaml.safe_load(printed)["model"]["init_args"]["members"]
    assert [members[0], members[1]["model"]] == ["ProfileMLP", "DayTransformer"]
