import re
import subprocess
import sys
from pathlib import Path

import pytest

from metercast.config.options import COMMANDS
from metercast.main import main

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_an_example(metercast, command):
    assert f"example:\n  metercast {command} " in metercast.ok(command, "--help").out


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_takes_a_plugin(metercast, command):
    assert "--plugin" in metercast.ok(command, "--plugin", "metercast.models", "--help").out


def test_help_lists_the_chosen_models_settings(metercast):
    assert "--model.d_model" in metercast.ok("fit", "--model", "Transformer", "--help").out


@pytest.mark.parametrize("command", ["fit", "validate", "test", "predict", "export"])
def test_help_fits_two_screens_and_a_flag_shows_the_rest(metercast, command):
    short, whole = (metercast.ok(command, flag).out for flag in ("--help", "--help_all"))
    assert len(short.splitlines()) <= 48
    assert set(re.findall(r"(?m)^  (--\S+)", short)) - {"--help_all"} < set(re.findall(r"--[\w.]+\w", whole))
    assert "--trainer.devices" in whole


def test_a_users_files_may_have_the_names_of_our_folders(tmp_path):
    for name in ("strategies", "datamodules", "lightning_modules", "hpo", "cli"):
        (tmp_path / f"{name}.py").write_text("raise SystemExit('it ran')")
    script = (
        f"import sys; sys.path.append({str(ROOT)!r}); import metercast.main, metercast.hpo; "
        "print(metercast.read('demo')['series'].nunique())"
    )
    result = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert (result.stdout, result.stderr) == ("18\n", "")


@pytest.mark.parametrize(
    "args", [["--help"], ["--version"], ["predict", "--help"], ["inspect", "--data.path", "demo"]]
)
def test_quick_commands_do_not_import_torch(args):
    script = f"import cli, sys; sys.exit(cli.main({args}) or 'torch' in sys.modules)"
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=True, capture_output=True)


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        (["--data.path", "absent.csv"], "There is no file absent.csv"),
        (["--config", "absent.yaml"], "no config file absent.yaml"),
        (["--model", "Transformr"], "Did you mean Transformer?"),
        (["--model", "os.system"], "Choose from: Autoformer, "),
        (["--model.d_model", 8], "no setting --model.d_model. Add --model with one that has it: Autoformer"),
        (["--model.widht", 8], "Did you mean width?"),
        (["--data.fixed_weekends", "true"], "no setting --data.fixed_weekends"),
        (["--data.calendar_version", 1], "no flag --data.calendar_version"),
        (["--data.augment_mix", 0.1], "no setting --data.augment_mix"),
        (["--model", "Transformer", "--model.heads", 7], "--model.heads must be a divisor"),
        (["--model.learning_rate", 0], "--model.learning_rate must be above 0"),
        (["--data.look", 24], "no setting --data.look"),
        (["--horizon", 24], "Did you mean --data.horizon?"),
        (["--data.horizon", "day"], "--data.horizon cannot be 'day': it takes a whole number"),
        (["--data.horizon", 0], "--data.horizon must be 1 or more"),
        (["--data.horizon"], "--data.horizon needs a value"),
        (["--data.strategy", "best"], "one of global, local, multivariate"),
        (["--data.load_columns", "[a,z]"], "no column 'z'. Check --data.load_columns"),
        (["--data.time_column", "when"], "no column 'when' (--data.time_column)"),
        (["--data.future_covariates", "wind"], "covariate column 'wind'"),
        (["--data.series", "[z]"], "no meter 'z'"),
        (["--data.series", "[a"], "not valid YAML"),
        (["--data.country", "XX"], "--data.country 'XX' is unknown"),
        (["--data.country", "AU-XX"], "NSW"),
        (["--data.timezone", "Mars/Olympus"], "not a time zone"),
        (["--data.split", "[0.5,0.1,0.1]"], "add up to 1"),
        (["--data.split", "[2021-02-01,2030-01-01]"], "the test part has 0"),
        (
            ["--data.lookback", 700],
            "the training part has 700 of their 1,000 steps of 1h, and one window needs 724",
        ),
        (["--data.horizon", 101], "the validation part has 100"),
        (["--trainer.strategy", "local"], "Did you mean --data.strategy local?"),
        (["--trainer.accelerator", "abacus"], "abacus"),
        (["--trainer.num_nodes", 2], "with torchrun or srun"),
        (["--data.issue_time", "25:00"], "not a time of day"),
        (["--data.delay", "soon"], "not a duration"),
        (["--trainer.max_steps", 0], "max_steps must be above 0"),
        (["--trainer.accumulate_grad_batches", 0], "accumulate_grad_batches must be above 0"),
        (["--trainer.strategy", "fsdp"], "by DDP"),
        (["--model.quantiles", "[0.1,1]"], "--model.quantiles must be between 0 and 1"),
        (["--data.strategy", "clustered", "--data.clusters", 4], "only 3 meters"),
        (["--data.folds", 2, "--data.strategy", "local"], "cannot forecast the meters that --data.folds"),
        (["--data.folds", 4], "only 3 meters"),
        (["--data.fold", 1], "--data.folds 5 --data.fold 1"),
        (["--data.training_days", 1], "raise --data.training_days"),
        (["--init_from", "absent.ckpt"], "Check --init_from"),
        (["--plugin", "absent.py"], "Check --plugin"),
        (["--plugin", "absent"], "No module named 'absent'"),
        (["stray"], "'stray' belongs to no flag"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_nothing(metercast, fleet, flags, expected):
    assert expected in metercast.refuses("fit", "--data.path", metercast.save(fleet), *flags)
    assert not Path("runs").exists()


@pytest.mark.parametrize(
    ("args", "expected"),
    [(["fti"], "Choose from"), (["fit"], "Add --data.path"), (["predict"], "Add --ckpt_path")],
)
def test_what_is_missing_is_named(metercast, args, expected):
    assert expected in metercast.refuses(*args)


def test_an_unforeseen_error_is_one_line_and_not_exit_code_1(monkeypatch, capsys):
    monkeypatch.setattr("metercast.commands.inspect.main", lambda *_: {}["\x1b[2J"])
    monkeypatch.delenv("METERCAST_TRACEBACK", raising=False)
    monkeypatch.setattr(sys, "argv", ["metercast", "inspect"])
    assert main() == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "KeyError in test_cli.py" in line


def test_escape_codes_in_names_never_reach_the_terminal(metercast, fleet):
    path = metercast.save(fleet.rename(columns={"a": "\x1b[31mred"}))
    shown = metercast.ok("inspect", "--data.path", path).out
    shown += metercast.refuses("inspect", "--data.path", path, "--data.series", "z")
    assert "\x1b" not in shown
    assert shown.count(r"\x1b[31mred") >= 2
