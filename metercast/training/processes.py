"""Further processes, by torch's launcher: one per device, or the workers of a grid or a search."""

import io
import logging
import multiprocessing
import os
import pickle
import signal
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, redirect_stdout
from functools import partial
from multiprocessing.queues import SimpleQueue
from types import ModuleType
from typing import Any

import torch
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch.multiprocessing.spawn import ProcessContext, ProcessException, start_processes

from metercast.config.memory import refusing_lack_of_memory
from metercast.config.plugins import import_plugin
from metercast.config.run_config import RunConfig, TrainerArguments
from metercast.config.terminal import on_terminal
from metercast.datamodules import ranks
from metercast.datamodules.errors import InputError
from metercast.datamodules.messages import Message, on_command_line
from metercast.datamodules.notes import silenced
from metercast.training.cluster import current_cluster
from metercast.training.signals import exiting_on_sigterm, handling
from metercast.training.trainers import build_trainer, machine_settings, quiet_lightning

SECONDS_TO_FOLLOW = 5
"""How long the other ranks have to end by themselves, once one has."""


def spawn(count: int, work: Callable[..., object], *args: object) -> ProcessContext:
    """Run `work(number, *args)` in new processes. On Linux they are interrupted when this one dies."""
    # Each would otherwise run the caller's script again, unless that guards its top level.
    main, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
    try:
        return start_processes(_as_child, (on_command_line(), work, args), count, join=False)
    finally:
        sys.modules["__main__"] = main


def stop(children: ProcessContext, seconds_to_save: float | None) -> None:
    for process in children.processes:
        process.terminate()
    try:
        for process in children.processes:
            process.join(seconds_to_save)
    finally:
        for process in children.processes:
            if process.is_alive():
                process.kill()
                process.join()


def devices_to_launch(trainer: TrainerArguments) -> int:
    """Return how many processes to start, or 0 if this one is to do the work."""
    built = build_trainer(trainer)
    if current_cluster() or built.world_size == 1:
        return 0
    if built.num_nodes > 1:
        raise InputError(
            Message("Start the command on each of the {trainer.num_nodes} with torchrun or srun.")
        )
    return built.num_devices


def run_on_devices(config: RunConfig, work: Callable[[RunConfig], object]) -> Any:
    """Return the first rank's `work(config)`, which runs here, or else in a new process per device."""
    is_local = config.model.kind.__module__ == "__main__" or "<locals>" in config.model.kind.__qualname__
    with quiet_lightning():
        if is_local and devices_to_launch(config.trainer):
            raise InputError(
                f"The processes of several devices cannot import {config.model.name}. Move it to a file, and "
                + Message("give that as {option.plugin}.")
            )
    return call_on_devices(config.trainer, partial(work, config), config.plugins)


def call_on_devices(
    trainer: TrainerArguments, work: Callable[[], object], plugins: Sequence[str] = ()
) -> Any:
    with quiet_lightning():
        if count := devices_to_launch(trainer):
            return _launch(count, pickle.dumps((trainer, work)), plugins)
        with _as_a_rank(trainer), refusing_lack_of_memory():
            return work()


def _as_child(number: int, has_terminal: bool, work: Callable[..., object], args: Sequence[object]) -> None:
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job inherits it as ignored.
    parent = multiprocessing.parent_process()
    try:
        with on_terminal() if has_terminal else nullcontext(), exiting_on_sigterm(), quiet_lightning():
            if parent and parent.is_alive():
                work(number, *args)
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)


def _launch(count: int, pickled: bytes, plugins: Sequence[str]) -> object:
    outcomes, port = multiprocessing.get_context("spawn").SimpleQueue(), LightningEnvironment().main_port
    children = spawn(count, _as_launched_rank, count, port, plugins, pickled, outcomes)
    signals: list[int] = []
    logging.getLogger("torch.multiprocessing.spawn").setLevel(logging.ERROR)  # It names each that it ends.

    def pass_on(number: int, _: object) -> None:
        signals.append(number)
        # Ctrl-C has reached them from the terminal. On Windows that is all, as `terminate` kills there.
        for process in children.processes if sys.platform != "win32" else ():
            process.terminate()

    try:
        with handling(pass_on, signal.SIGTERM, signal.SIGINT):
            while not children.join(grace_period=SECONDS_TO_FOLLOW):
                pass
    except ProcessException as failure:
        if not outcomes.empty() and isinstance(error := outcomes.get(), Exception):
            raise error from None
        code = 128 + signals[0] if signals else getattr(failure, "exit_code", None)
        if code in (128 + signal.SIGINT, 128 + signal.SIGTERM):
            raise KeyboardInterrupt if code == 128 + signal.SIGINT else SystemExit(code) from None
        if code is None:
            raise
        raise InputError(f"A device's process ended with code {code}, perhaps for lack of memory.") from None
    finally:
        stop(children, 0)
    return outcomes.get()


def _as_launched_rank(
    rank: int, count: int, port: int, plugins: Sequence[str], pickled: bytes, outcomes: "SimpleQueue[object]"
) -> None:
    os.environ.update(MASTER_ADDR="127.0.0.1", MASTER_PORT=str(port), GROUP_RANK="0")
    os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank))
    os.environ.update(WORLD_SIZE=str(count), LOCAL_WORLD_SIZE=str(count))
    if "OMP_NUM_THREADS" not in os.environ:
        torch.set_num_threads(max(1, torch.get_num_threads() // count))
    for plugin in plugins:
        import_plugin(plugin)  # Before their classes are unpickled.
    try:
        result = call_on_devices(*pickle.loads(pickled))
    except (InputError, OSError) as error:
        outcomes.put(error)
        sys.exit(2)
    if rank == 0:
        outcomes.put(result)


@contextmanager
def _as_a_rank(trainer: TrainerArguments) -> Iterator[None]:
    """Only the first rank speaks. An error of the others is still shown, as their node may lack a file."""
    if not current_cluster():
        yield
        return
    build_trainer(machine_settings(trainer)).strategy.setup_environment()
    with ExitStack() as stack:
        if not ranks.is_first():
            stack.enter_context(redirect_stdout(io.StringIO()))
            stack.enter_context(silenced())
        try:
            yield
        except InputError:
            # torchrun and srun show every rank's error, so the first gets the time to end them all.
            if not ranks.is_first() and not multiprocessing.parent_process():
                time.sleep(SECONDS_TO_FOLLOW)
            raise
    ranks.leave()
