"""The metercast command line. Wiring only: each command lives in its package."""

import gc
import importlib
import os
import sys
import textwrap
import traceback
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from types import ModuleType

from metercast import __version__
from metercast.config.asking import run_asking
from metercast.config.options import COMMANDS
from metercast.config.parsing import short_help
from metercast.config.terminal import on_terminal
from metercast.datamodules.errors import InputError, hide_passwords, suggest
from metercast.datamodules.notes import printable
from metercast.training.signals import exiting_on_sigterm

FAILED, INTERRUPTED, BROKEN_PIPE = 2, 130, 141
TRACEBACK_VARIABLE = "METERCAST_TRACEBACK"
# Imported on demand, so that --help and inspect do not wait for torch.
COMMAND_MODULES = {
    **{name: f"metercast.commands.{name}" for name in COMMANDS},
    **dict.fromkeys(("validate", "test"), "metercast.commands.evaluate"),
    "tune": "metercast.hpo.commands.tune",
    "rl-search": "metercast.hpo.commands.rl_search",
}


def main(args: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code. That is never 1 after a failure, as --strict means 1."""
    owns_process = args is None
    command, *rest = (sys.argv[1:] if args is None else args) or ["--help"]
    with on_terminal():
        try:
            return _run(command, rest, owns_process)
        except SystemExit as exit:
            if exit.code:
                raise
            return 0  # After --help or --print_config.
        except BrokenPipeError:
            return BROKEN_PIPE
        except KeyboardInterrupt:
            return INTERRUPTED
        except Exception as error:
            if not isinstance(error, InputError | OSError | MemoryError):
                if not owns_process:
                    raise  # A program that calls `main` gets the fault itself.
                if os.environ.get(TRACEBACK_VARIABLE):
                    _print_error(traceback.format_exc())
            _print_error(f"error: {_describe(error)}")
            return FAILED


def _run(command: str, args: Sequence[str], owns_process: bool) -> int:
    if command in ("-h", "--help", "--version"):
        print(f"metercast {__version__}" if command == "--version" else _overview())
        return 0
    if command not in COMMAND_MODULES:
        raise InputError(f"There is no command '{command}'. {suggest(command, COMMAND_MODULES)}")
    if text := short_help(COMMANDS[command], args):
        print(text)
        return 0
    module = _import(COMMAND_MODULES[command], owns_process)
    with exiting_on_sigterm():
        return run_asking(partial(module.main, command), list(args))


def _overview() -> str:
    commands = "\n".join(f"  {name:<11}{kind.summary}" for name, kind in COMMANDS.items())
    return (
        "usage: metercast COMMAND [--FLAG VALUE ...]\n\nTrain, test and run electrical load forecasters.\n\n"
        f"commands:\n{commands}\n\nexample:\n  metercast fit --data.path demo\n\n"
        "`metercast COMMAND --help` lists a command's flags; `metercast --version` prints the version."
    )


def _describe(error: Exception) -> str:
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, OSError):
        remedy = "Check the path, its permissions and the free space."
        return f"Cannot use {error.filename or 'a file'}: {error.strerror or error}. {remedy}"
    if isinstance(error, MemoryError):
        return "The memory is full. Give fewer data, or add --data.cache FOLDER."
    frame, reason = traceback.extract_tb(error.__traceback__)[-1], textwrap.shorten(str(error), 300)
    return (
        f"metercast did not foresee this: {type(error).__name__} in {Path(frame.filename).name}, line "
        f"{frame.lineno}: {reason.rstrip('.')}. Check the inputs with `metercast inspect`. To report it, run "
        f"the command again with {TRACEBACK_VARIABLE}=1."
    )


def _print_error(text: str) -> None:
    print(printable(hide_passwords(text)), file=sys.stderr)


def _import(name: str, owns_process: bool) -> ModuleType:
    """Torch and Lightning make many lasting objects, which the collector would scan again and again."""
    if not owns_process:
        return importlib.import_module(name)
    gc.disable()
    module = importlib.import_module(name)
    gc.freeze()
    gc.enable()
    return module
