"""Lightning Trainers with the user's flags over metercast's defaults."""

import logging
import signal
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import Logger

from datamodules.errors import InputError
from experiments.checkpoints import AtomicCheckpointIO
from experiments.cluster import UnwrappedDDP, cluster
from experiments.progress import ShowProgress
from experiments.tracking import TrainingLog
from lightning_modules.neural import NeuralForecaster

PRECISIONS = ("32", "32-true", "bf16", "bf16-mixed", "16", "16-mixed")
MACHINE_SETTINGS = (
    "accelerator",
    "devices",
    "num_nodes",
    "strategy",
    "deterministic",
    "benchmark",
    "enable_progress_bar",
)
SCORING_LIMITS = ("limit_val_batches", "limit_test_batches", "fast_dev_run")
NEVER_ZERO = ("max_steps", "max_epochs", "limit_train_batches", "limit_test_batches", "val_check_interval")
NEVER_ZERO_OR_LESS = ("accumulate_grad_batches", "check_val_every_n_epoch")


def build_trainer(
    given: dict[str, Any],
    loggers: Sequence[Logger],
    callbacks: Sequence[Callback],
    log: TrainingLog | None = None,
) -> Trainer:
    """`given` are the user's Trainer arguments. Their loggers, callbacks and plugins join ours."""
    _check_settings(given)
    progress = [] if given.get("enable_progress_bar") is False else [ShowProgress(log)]
    launched = cluster()
    arguments = {
        "devices": launched.devices if launched else 1,
        "num_nodes": launched.nodes if launched else 1,
        "num_sanity_val_steps": 0,
        "enable_model_summary": False,
        **given,
        "strategy": UnwrappedDDP() if launched else "auto",
        "logger": [*loggers, *_listed(given.get("logger"))] or False,
        "callbacks": [
            *([log] if log else []),
            *callbacks,
            *progress,
            PassOnCtrlC(),
            *_listed(given.get("callbacks")),
        ],
        "plugins": [
            AtomicCheckpointIO(),
            *([launched.environment] if launched else []),
            *_listed(given.get("plugins")),
        ],
        "enable_checkpointing": any(
            hasattr(each, "best_model_path") for each in _listed(given.get("callbacks"))
        ),
        "enable_progress_bar": False,
        "use_distributed_sampler": False,
    }
    try:
        trainer = Trainer(**arguments)
    except (MisconfigurationException, ValueError, TypeError, RuntimeError, ImportError) as error:
        reason = " ".join(str(error).split()).partition(". ")[0].rstrip(".!")
        raise InputError(f"Lightning refuses the --trainer.* settings: {reason}. See --help.") from None
    # Its handlers exit with 0, as if the work were done, and under DDP they can deadlock.
    trainer._signal_connector.register_signal_handlers = lambda: None  # type: ignore[method-assign]
    return trainer


class PassOnCtrlC(Callback):
    """Lightning would ignore any later one, and end the whole interpreter."""

    def on_exception(self, trainer: Trainer, module: LightningModule, exception: BaseException) -> None:
        if isinstance(exception, KeyboardInterrupt):
            signal.signal(signal.SIGINT, signal.default_int_handler)
            raise exception


def final_scoring_settings(given: dict[str, Any]) -> dict[str, Any]:
    """Without a training's precision and callbacks, so that `fit` ends with the scores that `test` gives."""
    return {name: given[name] for name in MACHINE_SETTINGS + SCORING_LIMITS if name in given}


def machine_settings(given: dict[str, Any]) -> dict[str, Any]:
    return {name: given[name] for name in MACHINE_SETTINGS if name in given}


def training_precision(model: NeuralForecaster, given: dict[str, Any]) -> str | int | None:
    gains = model.gains_from_bfloat16 and has_native_bfloat16(given.get("accelerator", "auto"))
    return given.get("precision") or ("bf16-mixed" if gains else None)


def has_native_bfloat16(accelerator: str) -> bool:
    if accelerator in ("auto", "gpu", "cuda") and torch.cuda.is_available():
        return torch.cuda.is_bf16_supported(including_emulation=False)
    if accelerator != "cpu" and torch.backends.mps.is_available():
        return False
    capabilities = torch.cpu.get_capabilities()
    return bool(capabilities.get("avx512_bf16") or capabilities.get("amx_bf16"))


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


def _check_settings(given: dict[str, Any]) -> None:
    """Refuse what Lightning would accept and then fail on, or do nothing with."""
    for name in NEVER_ZERO + NEVER_ZERO_OR_LESS:
        value = given.get(name)
        if value == 0 or (name in NEVER_ZERO_OR_LESS and value is not None and value < 0):
            raise InputError(f"--trainer.{name} must be above 0.")
    if str(given.get("precision") or 32) not in PRECISIONS:
        raise InputError(
            f"--trainer.precision {given['precision']} is not supported. Use 32, bf16-mixed or 16-mixed."
        )
    if given.get("strategy") in ("local", "global", "multivariate", "clustered"):
        raise InputError(
            f"--trainer.strategy is Lightning's. Did you mean --data.strategy {given['strategy']}?"
        )
    if given.get("strategy", "auto") not in ("auto", "ddp"):
        raise InputError("metercast shares work between devices by DDP. Leave out --trainer.strategy.")
    if given.get("gradient_clip_algorithm") == "value":
        raise InputError("Gradients are clipped by their norm. Leave out --trainer.gradient_clip_algorithm.")
    if given.get("barebones"):
        raise InputError("A run always keeps its log and checkpoints. Leave out --trainer.barebones.")


def _listed(given: Any) -> list[Any]:
    if given is None or isinstance(given, bool):
        return []
    return list(given) if isinstance(given, list | tuple) else [given]
