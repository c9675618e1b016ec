from pathlib import Path

import pytest
import yaml

CONFIGS = Path(__file__).parents[3] / "configs"


@pytest.fixture
def resolve(metercast):
    def print_config(*flags, files=()):
        for number, text in enumerate(files):
            Path(f"{number}.yaml").write_text(text)
        stacked = [word for number in range(len(files)) for word in ("--config", f"{number}.yaml")]
        return yaml.safe_load(metercast.ok("fit", *flags, *stacked, "--print_config").out)

    return print_config


def test_names_stay_text(resolve):
    from_flags = resolve("--data.series", "[007,010,1e3]", "--data.country", "NO")
    from_file = resolve(files=["data:\n  series: [007, 010, 1e3]\n  country: NO"])
    assert from_flags == from_file == resolve(files=[yaml.safe_dump(from_file)])
    assert (from_file["data"]["series"], from_file["data"]["country"]) == (["007", "010", "1e3"], "NO")


def test_flags_beat_files_and_later_files_beat_earlier_ones(resolve):
    data = resolve(
        "--data.stride=3",
        files=["data: {stride: 1, horizon: 1, lookback: 1}", "data: {stride: 2, horizon: 2}"],
    )["data"]
    assert (data["stride"], data["horizon"], data["lookback"]) == (3, 2, 1)


def test_one_models_settings_never_reach_another(resolve):
    plain = resolve("--model", "Transformer")["model"]
    assert (plain["class_path"], plain["init_args"]["loss"]) == ("Transformer", "mse")
    assert (
        resolve("--model", "Transformer", files=[yaml.safe_dump(resolve("--model", "ProfileMLP"))])["model"]
        == plain
    )


def test_a_models_flags_may_precede_it(resolve):
    settings = resolve("--model.d_model=16", "--model.learning_rate=1e-05", "--model=Transformer")["model"][
        "init_args"
    ]
    assert (settings["d_model"], settings["learning_rate"]) == (16, 1e-5)


def test_split_dates_need_no_quotes(resolve):
    assert resolve(files=["data: {split: [2021-02-01, 2021-03-01]}"])["data"]["split"] == [
        "2021-02-01",
        "2021-03-01",
    ]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("data: [", "line 1"),
        ("- a", "not a config"),
        ("data: {lookbak: 3}", "lookback?"),
        ("format_version: 99", "newer"),
    ],
)
def test_a_bad_config_is_refused(metercast, text, expected):
    Path("bad.yaml").write_text(text)
    assert expected in metercast.refuses("fit", "--config", "bad.yaml")


@pytest.mark.parametrize(
    "path",
    [
        path
        for path in sorted(CONFIGS.glob("*/*.yaml"))
        if path.parent.name not in ("gpu", "grids") and path.stem != "paper"
    ],
    ids=lambda path: f"{path.parent.name}/{path.stem}",
)
def test_shipped_configs_take_effect(resolve, path):
    resolved = resolve("--config", path)["data"]
    for key, value in yaml.load(path.read_text(), yaml.BaseLoader)["data"].items():
        actual = [str(each) for each in resolved[key]] if isinstance(value, list) else str(resolved[key])
        assert actual == {"null": "None", "true": "True"}.get(str(value), value)


@pytest.mark.parametrize(("head", "layers"), [("format_version: 1", 2), ("format_version: 2", 1), ("", 1)])
def test_only_a_config_saved_at_version_1_keeps_the_plain_form(resolve, head, layers):
    Path("saved.yaml").write_text(
        f"{head}\nmodel: {{class_path: ProfileMLP, init_args: {{like_days: true}}}}"
    )
    settings = resolve("--config", "saved.yaml")["model"]["init_args"]
    assert (settings["block_layers"], settings["like_days"]) == (layers, True)
