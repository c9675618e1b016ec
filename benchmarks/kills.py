"""Kill a fit at random moments, and resume it: `python -m benchmarks.kills`."""

import argparse
import random
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO
from pathlib import Path

import torch

from benchmarks.fleets import ROOT
from metercast import main as cli
from metercast.lightning_modules.checkpoints import read_checkpoint
from metercast.storage.run_folder import RunFolder

# It saves every few steps, so that many kills fall into a save.
FLAGS = (
    "--data.path demo --data.stride 97 --data.batch_size 64 --trainer.max_steps 60 --model.validate_every 3"
)
FLAGS += " --model ProfileMLP --model.patience 100 --model.quantiles [0.1,0.9] --report false"
SIGNALS = (signal.SIGKILL, signal.SIGKILL, signal.SIGTERM, signal.SIGINT)


def start(folder: RunFolder) -> subprocess.Popen[bytes]:
    """It returns once the run has begun to write."""
    command = [
        sys.executable,
        ROOT / "cli.py",
        "fit",
        *FLAGS.split(),
        "--trainer.default_root_dir",
        folder.path,
    ]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)  # type: ignore[arg-type]
    while not folder.last.exists() and process.poll() is None:
        time.sleep(0.005)
    return process


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=20)
    counts, draws = Counter[str](), random.Random(0)
    with tempfile.TemporaryDirectory() as scratch:
        whole = RunFolder(Path(scratch, "whole"))
        process, started = start(whole), time.perf_counter()
        while not whole.finished and process.poll() is None:
            time.sleep(0.005)
        seconds = time.perf_counter() - started
        process.wait()
        expected = read_checkpoint(whole.best).weights
        for kill in range(parser.parse_args().kills):
            folder = RunFolder(Path(scratch, str(kill)))
            process = start(folder)
            time.sleep(draws.uniform(0, seconds))
            process.send_signal(SIGNALS[kill % len(SIGNALS)])
            process.wait()
            counts["checkpoints left behind, which all load"] += len(
                [read_checkpoint(each) for each in folder.path.rglob("*.ckpt")]
            )
            if not folder.finished:
                with redirect_stdout(StringIO()), redirect_stderr(StringIO()) as messages:
                    code = cli.main(["fit", "--ckpt_path", str(folder.last), "--report", "false"])
                assert not code, messages.getvalue()
                counts["runs resumed"] += 1
            torch.testing.assert_close(read_checkpoint(folder.best).weights, expected, rtol=0, atol=0)
            counts["runs that ended with the unbroken run's weights"] += 1
    print("\n".join(f"{count:>4} {what}" for what, count in counts.items()))


if __name__ == "__main__":
    main()
