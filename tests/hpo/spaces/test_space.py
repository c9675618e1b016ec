import math
from pathlib import Path

import numpy as np
import optuna
import pytest

from metercast.hpo.spaces.distributions import read_parameter
from metercast.hpo.spaces.space import read_space

SWEEPS = sorted((Path(__file__).parents[3] / "sweeps").glob("*.yaml"))
RATE = {"min": 1e-4, "max": 1e-2}


def draws(entry, count=600):
    parameter, sampler = read_parameter("x", entry), optuna.samplers.RandomSampler(0)
    return [
        parameter.value(sampler.sample_independent(None, None, "x", parameter.drawn_from))
        for _ in range(count)
    ]


@pytest.mark.parametrize(
    ("entry", "values"),
    [
        ({"min": 1, "max": 3}, {1, 2, 3}),
        ({"distribution": "q_uniform", "min": 5, "max": 27, "q": 8}, {8, 16, 24}),
        ({"distribution": "q_uniform", "min": 0.1, "max": 0.3, "q": 0.1}, {0.1, 0.2, 0.3}),
        ({"distribution": "q_log_uniform_values", "min": 16, "max": 64, "q": 16}, {16, 32, 48, 64}),
        ({"values": ["a", None, True], "probabilities": [0.5, 0.5, 0]}, {"a", None}),
    ],
)
def test_discrete_distributions_give_what_wandb_does(entry, values):
    drawn = draws(entry)
    assert set(drawn) == values
    assert set(map(type, drawn)) == set(map(type, values))


@pytest.mark.parametrize(
    ("entry", "quartiles"),
    [
        ({"min": 0.0, "max": 4.0}, [1, 2, 3]),
        ({"distribution": "log_uniform_values", "min": "1e0", "max": 16}, [2, 4, 8]),
        ({"distribution": "log_uniform", "min": 0, "max": math.log(16)}, [2, 4, 8]),
        ({"distribution": "inv_log_uniform", "min": 0, "max": math.log(16)}, [1 / 8, 1 / 4, 1 / 2]),
        ({"distribution": "normal", "mu": 5, "sigma": 2}, [3.65, 5, 6.35]),
        ({"distribution": "log_normal"}, [0.509, 1, 1.963]),
    ],
)
def test_continuous_distributions_have_their_quartiles(entry, quartiles):
    assert np.quantile(draws(entry), [0.25, 0.5, 0.75]) == pytest.approx(quartiles, rel=0.15)


def test_nested_parameters_are_flattened_and_names_stay_text(tmp_path):
    (tmp_path / "space.yaml").write_text(
        "parameters:\n  data:\n    parameters:\n"
        "      country: {values: [NO, DE]}\n      series: {value: [007]}\n"
    )
    space = read_space(tmp_path / "space.yaml")
    assert space.parameters["data.country"].choices == ("NO", "DE")
    assert space.fixed == {"data.series": ["007"]}


@pytest.mark.parametrize("file", SWEEPS, ids=lambda file: file.stem)
def test_each_shipped_sweep_is_sound(metercast, file):
    assert "is sound" in metercast.ok("tune", "--space", file, "--trials", 0, "--output", "study").out


@pytest.mark.parametrize(
    ("parameters", "sections", "expected"),
    [
        ({"model.learning_rat": RATE}, {}, "no setting --model.learning_rat. Did you mean learning_rate?"),
        ({"model": {"values": ["MLP", "GRU"]}, "model.widt": {"values": [1, 2]}}, {}, "model.widt"),
        ({"model": {"values": ["MLP", "Transformr"]}}, {}, "Did you mean Transformer?"),
        ({"model.learning_rate": {"min": 0.1, "max": 0.01}}, {}, "min of model.learning_rate"),
        ({"model.learning_rate": {"min": 0, "max": 0.1}}, {}, "model.learning_rate mixes"),
        ({"model.learning_rate": {"distribution": "log_uniform", **RATE}}, {}, "log_uniform_values"),
        ({"model.learning_rate": {"distribution": "loguniform", **RATE}}, {}, "Did you mean log_uniform?"),
        ({"model.learning_rate": {"value": [1], "max": 1}}, {}, "has `max`"),
        ({"model.averaging": {"min": 0.5, "max": 1.5}}, {}, "lets model.averaging be 1.49"),
        ({"model.width": {"min": 8.0, "max": 16.5}}, {}, "--model.width cannot be"),
        ({"model.width": [8, 16]}, {}, "model.width needs `values"),
        ({"trainer.max_steps": {"values": [0, 5]}}, {}, "lets trainer.max_steps be 0"),
        ({"model.width": {"value": 8}}, {}, "nothing to search"),
        *(
            ({f"data.{name}": {"values": [1, 2]}}, {}, f"data.{name} changes what is scored")
            for name in ("horizon", "split", "stride", "resolution", "series")
        ),
        ({"model.learning_rate": RATE}, {"metric": {"name": "test/mae"}}, "test part"),
        ({"model.learning_rate": RATE}, {"metric": {"name": "val_mae"}}, "No run logs the metric val_mae"),
        ({"model.learning_rate": RATE}, {"metric": {"goal": "maximize"}}, "must be minimize"),
        ({"model.learning_rate": RATE}, {"method": "grid"}, "list of values for model.learning_rate"),
        ({"model.learning_rate": RATE}, {"metrics": {}}, "Did you mean metric?"),
    ],
)
def test_a_bad_space_is_refused_by_name_before_any_trial(metercast, search, parameters, sections, expected):
    assert expected in metercast.refuses("tune", *search.flags(parameters, **sections))
    assert not search.output.exists()
