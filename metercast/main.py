"""The metercast command line. Wiring only: each command lives in its package."""

import gc
import importlib
import io
import sys
from collections.abc import Sequence
from types import ModuleType

from metercast import __version__
from metercast.config.usage import SUMMARIES, overview, short_help
from metercast.datamodules.errors import InputError, hide_passwords, suggest
from metercast.datamodules.notes import command_line
from metercast.training.signals import exiting_on_sigterm

# Imported on demand, so that --help and inspect do not wait for torch.
COMMAND_MODULES = {
    **{name: f"metercast.commands.{name}" for name in SUMMARIES},
    **dict.fromkeys(("validate", "test"), "metercast.commands.evaluate"),
    "tune": "metercast.hpo.commands.tune",
    "rl-search": "metercast.hpo.commands.rl_search",
}


def main(args: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code: 2 for a mistake that is the user's to fix."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A meter's name may not fit the terminal's encoding.
        sys.stdout.reconfigure(errors="backslashreplace")
    command, *rest = (sys.argv[1:] if args is None else args) or ["--help"]
    if command in ("-h", "--help", "--version"):
        print(f"metercast {__version__}" if command == "--version" else overview())
        return 0
    with command_line():
        try:
            if command not in COMMAND_MODULES:
                raise InputError(f"There is no command '{command}'. {suggest(command, COMMAND_MODULES)}")
            if text := short_help(command, rest):
                print(text)
                return 0
            module = _import(COMMAND_MODULES[command], owns_process=args is None)
            with exiting_on_sigterm():
                return int(module.main(command, rest))
        except InputError as error:
            print(f"error: {hide_passwords(str(error))}", file=sys.stderr)
        except BrokenPipeError:
            return 1
        except OSError as error:
            place = f" {error.filename}" if error.filename else " a file"
            remedy = "Check the path, its permissions and the free space."
            print(f"error: Cannot use{place}: {error.strerror or error}. {remedy}", file=sys.stderr)
        except MemoryError:
            print("error: The memory is full. Give fewer data, or add --data.cache FOLDER.", file=sys.stderr)
        except KeyboardInterrupt:
            return 130
    return 2


def _import(name: str, owns_process: bool) -> ModuleType:
    """Torch and Lightning make many lasting objects, which the collector would scan again and again."""
    if not owns_process:
        return importlib.import_module(name)
    gc.disable()
    module = importlib.import_module(name)
    gc.freeze()
    gc.enable()
    return module
