import copy
import json
from pathlib import Path
from unittest import mock

import pandas as pd
import pytest
import torch
import yaml

from metercast.datamodules.loading.steps import read_panel
from metercast.hpo.commands import rl_search
from metercast.hpo.rl import paper_search
from metercast.hpo.rl.environment import SharedWeights
from metercast.storage.files import write_tensors

ROOT = Path(__file__).parents[3]
SPACE = {
    "model.learning_rate": {"values": [1e-3, 1e-2]},
    "model.layers": {"min": 1, "max": 2},
    "model.heads": {"values": [1, 2, 3]},
    "model.dropout": {"values": [0.0, 0.2]},
}
SMALL = ["--model.d_model", 8, "--model.feedforward", 8, "--trainer.max_steps", 2, "--data.horizon", 1]
SMALL += ["--episode.steps", 2, "--episode.actions", 2, "--episode.windows", 32, "--warmup", 2]


def read(flags):
    return rl_search.read_rl_search([str(flag) for flag in flags])


def prepare(search):
    return paper_search.prepare(search, rl_search.check_rl_search(search), read_panel)


def stored(folder):
    return torch.load(folder / "agent.pt", weights_only=True)


def test_it_writes_an_ordinary_run_of_the_favoured_settings(metercast, search):
    result = metercast.ok("rl-search", *search.flags(SPACE), *SMALL, "--episodes", 3)
    assert "model.heads 3 is left out" in result.err
    assert search.trials["episode"].tolist() == [0, 0, 1, 1, 2, 2]
    assert (search.output / "agent.png").read_bytes().startswith(b"\x89PNG")
    best, run = (
        yaml.safe_load((search.output / name).read_text())["model"]
        for name in ("best.yaml", "run/config.yaml")
    )
    assert best == run
    metercast.ok(
        "predict", "--ckpt_path", search.output / "run/checkpoints/best.ckpt", "--output", "forecast.csv"
    )


def test_the_warm_up_trains_every_choice_before_the_agent_acts(metercast, search):
    with mock.patch.object(SharedWeights, "act", autospec=True, return_value=1.0) as act:
        metercast.ok("rl-search", *search.flags(SPACE), *SMALL, "--episodes", 1, "--warmup", 40)
    drawn = pd.DataFrame(call.args[1] for call in act.call_args_list)
    assert (len(drawn), len(search.trials)) == (42, 2)
    assert drawn.pop("model.learning_rate")[:40].tolist() == pytest.approx([10**-2.5] * 40)
    assert all(drawn[name].value_counts().min() >= 12 and drawn[name].nunique() == 2 for name in drawn)


def test_an_action_that_sets_the_weights_back_is_judged_by_its_error_and_undone(search):
    flags = [*search.flags({"model.learning_rate": {"values": [1e-3, 1e-2]}}), *SMALL, "--model.heads", 2]
    rlidt, _, _ = prepare(read(flags))
    weights = rlidt.weights
    error, first = weights.error, copy.deepcopy(weights.snapshot()["networks"])
    with mock.patch.object(weights, "_validate", return_value=(2 * error, weights.state)):
        rlidt.play_episode(1)
    assert (rlidt.history.errors, weights.error) == ([2 * error], error)
    torch.testing.assert_close(weights.snapshot()["networks"], first, rtol=0, atol=0)

    with mock.patch.object(weights, "_validate", return_value=(1.1 * error, weights.state)):
        rlidt.play_episode(1)
    assert weights.error == 1.1 * error
    assert not all(map(torch.equal, weights.snapshot()["networks"].values(), first.values()))


@pytest.mark.parametrize("strategy", ["global", "local"])
def test_the_cut_out_network_scores_what_the_shared_weights_did(metercast, search, strategy):
    flags = [*search.flags(SPACE), *SMALL, "--episode.windows", 1000, "--data.strategy", strategy]
    whole = read(flags)
    rlidt, data, _ = prepare(whole)
    choice = {"model.learning_rate": 1e-2, "model.layers": 1, "model.heads": 2, "model.dropout": 0.2}
    error = rlidt.weights.act(choice)
    config = whole.config(choice).completed(data.settings).to_plain()
    write_tensors(rlidt.weights.checkpoint_for(choice, config), Path("cut.ckpt"))
    metercast.ok("validate", "--ckpt_path", "cut.ckpt", "--trainer.default_root_dir", "scores")
    assert json.loads(Path("scores/metrics.json").read_text())["validation"]["mse_scaled"] == pytest.approx(
        error
    )


@pytest.mark.exhaustive
def test_a_continued_search_equals_an_unbroken_one_whatever_the_test_part(metercast, search, fleet):
    for episodes in (1, 4):
        metercast.ok("rl-search", *search.flags(SPACE), *SMALL, "--episodes", episodes)
    continued, trials = stored(search.output), search.trials
    assert "already" in metercast.ok("rl-search", *search.flags(SPACE), *SMALL, "--episodes", 4).out
    fleet.iloc[800:] *= 7
    search.data = metercast.save(fleet)
    assert "checksum" in metercast.refuses("rl-search", *search.flags(SPACE), *SMALL)
    search.output = Path("unbroken")
    metercast.ok("rl-search", *search.flags(SPACE), *SMALL, "--episodes", 4)
    assert search.trials.equals(trials)
    torch.testing.assert_close(
        stored(search.output)["agent"]["policy"], continued["agent"]["policy"], rtol=0, atol=0
    )
    assert continued["agent"]["policy"]["preference"].any()

    search.data, search.output = metercast.save(fleet[["a"]]), Path("elsewhere")
    start = ["rl-search", *search.flags(SPACE), *SMALL, "--episodes", 1, "--agent_from"]
    assert "--model.d_model 8" in metercast.refuses(*start, "study/agent.pt", "--model.d_model", 4)
    assert "not a metercast agent" in metercast.refuses(*start, "study/run/checkpoints/best.ckpt")
    metercast.ok(*start, "study/agent.pt")
    torch.testing.assert_close(stored(search.output)["agent"]["policy"], continued["agent"]["policy"])


def test_a_diverging_action_is_undone_and_unlearned(metercast, search):
    space = {"model.learning_rate": {"values": [1e-3, 1e30]}}
    metercast.ok("rl-search", *search.flags(space), *SMALL, "--model.heads", 2, "--episodes", 8)
    assert (search.trials["state"] == "FAIL").equals(search.trials["model.learning_rate"] > 1)
    assert stored(search.output)["history"]["probabilities"][-1][1] < 0.4


@pytest.mark.parametrize(
    ("space", "flags", "expected"),
    [
        ({"model.weight_decay": {"values": [0, 1]}}, [], "not model.weight_decay"),
        ({"model.learning_rate": {"values": [0.1, 1]}}, ["--model", "MLP"], "tune --sampler reinforce"),
        (SPACE, ["--agent.discount", 2], "--agent.discount must be from 0 to 1"),
        (SPACE, ["--episodes", 0], "--episodes must be"),
        (SPACE, ["--trials", 3], "no setting --trials"),
    ],
)
def test_a_mistake_is_refused(metercast, search, space, flags, expected):
    assert expected in metercast.refuses("rl-search", *search.flags(space), *flags)
    assert not search.output.exists()


def test_it_runs_in_the_papers_setting_on_panama(metercast, shared_data):
    flags = [
        f"--config={ROOT / 'configs' / name}"
        for name in ("panama/rlidt.yaml", "rlidt/transformer.yaml", "rlidt/paper.yaml")
    ]
    flags += ["--data.path", shared_data / "panama/load_weather_2019_2020.csv"]
    result = metercast.ok("rl-search", *flags, *SMALL, "--episodes", 1, "--output", "study")
    assert "8,760 steps" in result.err
    assert "168 steps in, 1 out" in result.err
    assert json.loads(Path("study/run/metrics.json").read_text())["test"]["points"] == 876
