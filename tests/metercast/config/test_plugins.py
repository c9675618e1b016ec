import re
import sys
from pathlib import Path

import pytest
import torch

DOCS = Path(__file__).parents[3] / "docs"
EXAMPLE = re.search(r"```python\n(.*?)```", (DOCS / "own-model.md").read_text(), re.DOTALL)[1]


@pytest.fixture
def plugin(metercast):
    Path("last_days.py").write_text(EXAMPLE + "\nopen('imported', 'w').close()\n")
    return ["--plugin", "last_days.py"]


@pytest.mark.parametrize("strategy", ["global", "local", "multivariate", "clustered"])
def test_the_documented_example_gets_every_strategy_and_option(metercast, fleet, plugin, strategy):
    options = ["--model.days", 2, "--model.quantiles", "[0.1,0.9]", "--data.past_covariates", "c"]
    run = metercast.fit(fleet, *plugin, "--data.strategy", strategy, *options, model="LastDays")
    assert metercast.evaluate("test", run, *plugin).metrics["test"] == run.metrics["test"]
    assert metercast.predict(run, *plugin)["q0.9"].notna().sum() == 48


def test_a_checkpoint_names_its_plugin_and_does_not_import_it(metercast, fleet, plugin):
    run = metercast.fit(fleet, *plugin, model="LastDays")
    Path("imported").unlink()
    for command in (["test", "--ckpt_path"], ["fit", "--init_from"]):
        assert re.search(r"LastDays.*last_days.py.*add --plugin", metercast.refuses(*command, run.best))
    assert not Path("imported").exists()
    metercast.ok("fit", "--config", run.folder / "config.yaml", "--trainer.default_root_dir", "again")
    metercast.ok("inspect", "--config", run.folder / "config.yaml", *plugin)


def test_a_module_serves_too_and_is_listed(metercast, plugin):
    assert re.search(r"LastDays +plugin +gradients", metercast.ok("models", "--plugin", "last_days").out)
    del sys.modules["last_days"]
    assert "LastDays" not in metercast.ok("models").out


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("x = 1\ny = z\n", "line 2 cannot be imported: NameError"),
        ("def (", "SyntaxError"),
        ("from metercast import NeuralForecaster", "has no model"),
        (EXAMPLE.replace("class LastDays(", "class MLP("), "that name is taken"),
        (
            EXAMPLE.replace("return self.linear(", "return torch.flatten(self.linear(").replace(":])", ":]))")
            + "import torch",
            "[windows, channels, horizon]",
        ),
    ],
)
def test_a_faulty_plugin_gets_one_line(metercast, fleet, source, expected):
    Path("faulty.py").write_text(source)
    flags = ["--data.path", metercast.save(fleet), "--plugin", "faulty.py", "--model", "LastDays"]
    assert expected in metercast.refuses("fit", *flags)


RICH_TYPES = """
import dataclasses, enum
from metercast.models import MLP

class Size(enum.Enum):
    small = 4
    large = 8

@dataclasses.dataclass(frozen=True)
class Depth:
    layers: int = 1

class Rich(MLP):
    def __init__(self, size: Size = Size.small, depth: Depth = Depth(), **kwargs):
        super().__init__(width=size.value, layers=depth.layers, **kwargs)
"""


def test_a_plugins_arguments_may_have_types_of_its_own(metercast, fleet):
    Path("rich_types.py").write_text(RICH_TYPES)
    plugin = ["--plugin", "rich_types.py"]
    run = metercast.fit(fleet, *plugin, "--model.size", "large", "--model.depth.layers", 3, model="Rich")
    assert [len(weight) for name, weight in run.weights.items() if name.endswith("bias")] == [8, 8, 8, 24]
    assert torch.load(run.last, weights_only=True)["hyper_parameters"]["size"] == "large"
    assert set(metercast.predict(run, *plugin)["status"]) == {"ok"}
