"""One process per device: starting them as torchrun would, and joining them into a group."""

import io
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout, suppress
from pathlib import Path
from typing import Any

from torch import distributed

from datamodules import ranks
from datamodules.errors import InputError
from experiments.cluster import cluster
from experiments.signals import handling
from experiments.trainers import build_trainer, machine_settings

CLI = Path(__file__).parents[1] / "cli.py"
STARTED_BY_US = "METERCAST_RANK_OF"
SECONDS_TO_FOLLOW = 5
"""For the other ranks to end by themselves, once one has."""


def must_launch(trainer: dict[str, Any]) -> int:
    """How many processes to start, or 0 if this one is to do the work."""
    built = build_trainer(trainer, [], [])
    if cluster() or built.world_size == 1:
        return 0
    if built.num_nodes > 1:
        raise InputError("Start the command on each of the --trainer.num_nodes with torchrun or srun.")
    return built.num_devices


def launch(args: Sequence[str], count: int, environment: Mapping[str, str] = {}, log: Any = None) -> int:
    """Runs the command in each, and gives the exit code. Lightning's launcher would repeat `sys.argv`."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    shared = {
        "OMP_NUM_THREADS": max(1, (os.cpu_count() or 1) // count),
        **os.environ,
        **environment,
        **{"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "GROUP_RANK": 0, STARTED_BY_US: os.getpid()},
        **dict.fromkeys(("WORLD_SIZE", "LOCAL_WORLD_SIZE"), count),
    }
    processes = [
        subprocess.Popen(
            [sys.executable, CLI, *args],
            env={name: str(value) for name, value in {**shared, "RANK": rank, "LOCAL_RANK": rank}.items()},
            stdin=subprocess.PIPE,
            stdout=log,
            stderr=log,
            start_new_session=True,  # So that Ctrl-C reaches each once, through this process.
        )
        for rank in range(count)
    ]

    def pass_on(number: int, _: object) -> None:
        for process in processes:
            process.send_signal(number)

    try:
        with handling(pass_on, signal.SIGTERM, signal.SIGINT):
            while not (failures := [code for each in processes if (code := each.poll())]):
                if all(each.returncode == 0 for each in processes):
                    return 0
                time.sleep(0.05)
            with suppress(subprocess.TimeoutExpired):
                processes[0].wait(SECONDS_TO_FOLLOW)
            return failures[0] if failures[0] > 0 else 128 - failures[0]
    finally:
        for process in processes:
            process.kill()
            process.communicate()


def run_on_devices(args: Sequence[str], trainer: dict[str, Any], work: Any) -> int:
    """`work()` here, as the only process or as one rank; or else the command `args` once per device."""
    if count := must_launch(trainer):
        return launch(args, count)
    with _as_a_rank(trainer):
        return int(work() or 0)


@contextmanager
def _as_a_rank(trainer: dict[str, Any]) -> Iterator[None]:
    """Only the first speaks. An error of the others is still shown, as their node may lack a file."""
    if not cluster():
        yield
        return
    if STARTED_BY_US in os.environ:
        threading.Thread(target=_end_with_the_launcher, daemon=True).start()
    build_trainer(machine_settings(trainer), [], []).strategy.setup_environment()
    with ExitStack() as stack:
        if not ranks.is_first():
            stack.enter_context(redirect_stdout(io.StringIO()))
            stack.enter_context(redirect_stderr(io.StringIO()))
        try:
            yield
        except InputError:
            if not ranks.is_first():
                time.sleep(SECONDS_TO_FOLLOW)  # If the first has the same error, this process ends before.
            raise
    ranks.gathered(None)
    distributed.destroy_process_group()


def _end_with_the_launcher() -> None:
    while os.read(0, 1):
        pass
    os.kill(os.getpid(), signal.SIGKILL)
