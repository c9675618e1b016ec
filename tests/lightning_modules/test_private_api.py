"""Each private name of a library that we use does what we rely on, and no other module uses one."""

import ast
import signal
from pathlib import Path

import pytest
import torch
from jsonargparse import ArgumentParser
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.strategies import DDPStrategy
from torch.utils.data import DataLoader

from metercast.lightning_modules import private_api

ROOT = Path(__file__).parents[2]
pytestmark = pytest.mark.filterwarnings("ignore:::lightning")


class Probe(LightningModule):
    def __init__(self, look):
        super().__init__()
        self.weight, self.look, self.seen = torch.nn.Parameter(torch.ones(())), look, []

    def training_step(self, batch):
        return self.weight * batch

    validation_step = training_step

    def on_train_batch_end(self, *_):
        self.seen.append(self.look(self.trainer))

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters())


def seen_in_training(look, prepare=lambda _: None, **arguments):
    model, trainer = Probe(look), Trainer(max_epochs=1, barebones=True, accelerator="cpu", **arguments)
    prepare(trainer)
    trainer.fit(model, DataLoader(range(8)), DataLoader(range(1)))
    return model.seen


def test_lightning_leaves_the_signal_handlers_alone():
    before = signal.getsignal(signal.SIGTERM)

    def is_ours(_):
        return signal.getsignal(signal.SIGTERM) == before

    assert not any(seen_in_training(is_ours))
    assert all(seen_in_training(is_ours, private_api.keep_signal_handlers))


def test_no_resuming_before_a_validation_amid_accumulation_or_at_an_epochs_end():
    seen = seen_in_training(private_api.can_resume_here, val_check_interval=6, accumulate_grad_batches=2)
    assert [batch for batch, can in enumerate(seen, start=1) if can] == [2, 4]


def test_spawning_strategies_are_told_from_ddp():
    strategies = (DDPStrategy(start_method=method) for method in ("popen", "spawn", "fork"))
    assert list(map(private_api.trains_in_copies, strategies)) == [False, True, True]


def test_a_parser_tells_its_flags_and_their_types():
    parser = ArgumentParser()
    parser.add_argument("--model.size", type=int | None)
    assert private_api.type_hint_of(private_api.flags_of(parser)["model.size"]) == int | None


def private_names(path):
    """Those that the file reads or imports without defining them."""
    nodes = list(ast.walk(ast.parse(path.read_text())))
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    used = {node.attr for node in attributes}
    used |= {part for node in nodes if isinstance(node, ast.ImportFrom) for part in node.module.split(".")}
    used |= {node.name for node in nodes if isinstance(node, ast.alias)}
    used -= {"_exit"}  # Python documents `os._exit`.
    defined = {
        node.attr
        for node in attributes
        if isinstance(node.ctx, ast.Store) and ast.unparse(node.value) == "self"
    }
    defined |= {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    defined |= {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
    return {name for name in used - defined if name.startswith("_") and not name.endswith("__")}


def test_no_other_module_uses_a_private_name():
    packages = ("hpo", "metercast", "lightning_modules", "datamodules", "strategies")
    found = {
        path.name for package in packages for path in (ROOT / package).rglob("*.py") if private_names(path)
    }
    assert found == {"private_api.py"}
