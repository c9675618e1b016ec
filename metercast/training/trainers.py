"""Lightning Trainers with the user's flags over metercast's defaults."""

import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import ClusterEnvironment, LightningEnvironment
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.strategies import DDPStrategy

from metercast.config.run_config import TrainerArguments
from metercast.datamodules import ranks
from metercast.datamodules.errors import InputError
from metercast.datamodules.messages import Message, Setting
from metercast.lightning_modules import private_api
from metercast.lightning_modules.neural import NeuralForecaster
from metercast.storage.files import write_tensors
from metercast.training.callbacks import PassOnCtrlC, ShowProgress
from metercast.training.cluster import current_cluster

PRECISIONS = ("32", "32-true", "bf16", "bf16-mixed", "16", "16-mixed")
DEVICE_SETTINGS = ("accelerator", "devices", "num_nodes", "strategy")
MACHINE_SETTINGS = (*DEVICE_SETTINGS, "deterministic", "benchmark", "enable_progress_bar")
SCORING_LIMITS = ("limit_val_batches", "limit_test_batches", "fast_dev_run")
NEVER_ZERO = ("max_steps", "max_epochs", "limit_train_batches", "limit_test_batches", "val_check_interval")
MOST_PROCESSES = 1024
NEVER_ZERO_OR_LESS = ("accumulate_grad_batches", "check_val_every_n_epoch")


class AtomicCheckpointIO(TorchCheckpointIO):
    """Saves atomically, as Lightning does only if the temporary folder is on the same file system."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        write_tensors(checkpoint, Path(path))


def build_trainer(
    given: TrainerArguments, callbacks: Sequence[Callback] = (), loggers: Sequence[Logger] = ()
) -> Trainer:
    """Return a Trainer with the user's arguments. Their loggers, callbacks and plugins join ours."""
    _check_settings(given)
    cluster = current_cluster()
    users_callbacks, plugins = _listed(given.get("callbacks")), _listed(given.get("plugins"))
    if not any(isinstance(plugin, ClusterEnvironment) for plugin in plugins):
        # Given none, Lightning would take all tasks that SLURM allots for ranks, although none was started.
        plugins.append(cluster.environment if cluster else LightningEnvironment())
    progress = [] if given.get("enable_progress_bar") is False else [ShowProgress()]
    arguments = {
        "devices": cluster.devices_per_node if cluster else 1,
        "num_nodes": cluster.nodes if cluster else 1,
        "num_sanity_val_steps": 0,
        "enable_model_summary": False,
        "enable_autolog_hparams": False,
        **repeatable_settings(given),
        **given,
        "strategy": DDPStrategy(timeout=ranks.PATIENCE) if cluster else "auto",
        "logger": [*loggers, *_listed(given.get("logger"))] or False,
        "callbacks": [*callbacks, *progress, PassOnCtrlC(), *users_callbacks],
        "plugins": [AtomicCheckpointIO(), *plugins],
        "enable_checkpointing": any(hasattr(callback, "best_model_path") for callback in users_callbacks),
        "enable_progress_bar": False,
        "use_distributed_sampler": False,
    }
    try:
        trainer = Trainer(**arguments)
    except (
        MisconfigurationException,
        ValueError,
        TypeError,
        OverflowError,
        RuntimeError,
        ImportError,
    ) as error:
        reason = " ".join(str(error).split()).partition(". ")[0].rstrip(".!")
        raise InputError(f"Lightning refuses the Trainer's settings: {reason}.") from None
    private_api.keep_signal_handlers(trainer)
    return trainer


def device_of(given: TrainerArguments) -> torch.device:
    return build_trainer(machine_settings(given)).strategy.root_device


def final_scoring_settings(given: TrainerArguments) -> TrainerArguments:
    """Leave out a training's precision and callbacks, so that `fit` ends with the scores of `test`."""
    return {name: given[name] for name in MACHINE_SETTINGS + SCORING_LIMITS if name in given}


def machine_settings(given: TrainerArguments) -> TrainerArguments:
    return {name: given[name] for name in MACHINE_SETTINGS if name in given}


def training_precision(model: NeuralForecaster, given: TrainerArguments) -> Any:
    gains = model.gains_from_bfloat16 and has_native_bfloat16(given.get("accelerator", "auto"))
    return given.get("precision") or ("bf16-mixed" if gains else None)


def repeatable_settings(given: TrainerArguments) -> TrainerArguments:
    """On CUDA, ask torch for its deterministic kernels. It warns of an operation that has none."""
    return {"deterministic": "warn"} if _runs_on_cuda(given.get("accelerator", "auto")) else {}


def _runs_on_cuda(accelerator: object) -> bool:
    return accelerator in ("auto", "gpu", "cuda") and torch.cuda.is_available()


def has_native_bfloat16(accelerator: str) -> bool:
    """Only a GPU counts. A CPU's own bfloat16 (AVX-512) makes a Transformer's step 1.2 to 2 times as slow."""
    return _runs_on_cuda(accelerator) and torch.cuda.is_bf16_supported(including_emulation=False)


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hide Lightning's banners and tips, which would bury the notes on the data."""
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=r"lightning\.")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def _check_settings(given: TrainerArguments) -> None:
    """Refuse what Lightning would accept and then fail on, or do nothing with."""
    for name in NEVER_ZERO + NEVER_ZERO_OR_LESS:
        value = given.get(name)
        if value == 0 or (name in NEVER_ZERO_OR_LESS and value is not None and value < 0):
            raise InputError(Message.of(Setting(f"trainer.{name}"), " must be above 0."))
    if (devices := str(given.get("devices"))).isdecimal() and float(devices) > MOST_PROCESSES:
        problem = "{trainer.devices} is beyond the limit of {most:,} per machine. Give fewer."
        raise InputError(Message(problem, most=MOST_PROCESSES))
    precision, strategy = given.get("precision") or 32, given.get("strategy", "auto")
    if str(precision) not in PRECISIONS:
        problem = "{trainer.precision:{precision}} is not supported. Use 32, bf16-mixed or 16-mixed."
        raise InputError(Message(problem, precision=precision))
    if strategy in ("local", "global", "multivariate", "clustered"):
        problem = "{trainer.strategy} is Lightning's. Did you mean {data.strategy:{strategy}}?"
        raise InputError(Message(problem, strategy=strategy))
    if strategy not in ("auto", "ddp"):
        raise InputError(
            Message("metercast shares work between devices by DDP. Leave out {trainer.strategy}.")
        )
    if given.get("barebones"):
        raise InputError(
            Message("A run always keeps its log and checkpoints. Leave out {trainer.barebones}.")
        )


def _listed(given: Any) -> list[Any]:
    if given is None or isinstance(given, bool):
        return []
    return list(given) if isinstance(given, list | tuple) else [given]
