"""The metercast command line. Wiring only: each command lives in its package."""

import importlib
import io
import sys
from collections.abc import Sequence

from datamodules.errors import InputError, hide_passwords, suggest
from experiments.signals import exiting_on_sigterm
from experiments.usage import overview
from metercast import __version__

# Imported on demand, so that --help and inspect do not wait for torch.
COMMAND_MODULES = {
    "inspect": "experiments.commands.inspect",
    "fit": "experiments.commands.fit",
    "validate": "experiments.commands.evaluate",
    "test": "experiments.commands.evaluate",
    "predict": "experiments.commands.predict",
    "grid": "experiments.commands.grid",
    "compare": "experiments.commands.compare",
    "tune": "hpo.commands.tune",
    "rl-search": "hpo.commands.rl_search",
    "export": "experiments.commands.export",
    "models": "experiments.commands.models",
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
    try:
        if command not in COMMAND_MODULES:
            raise InputError(f"There is no command '{command}'. {suggest(command, COMMAND_MODULES)}")
        module = importlib.import_module(COMMAND_MODULES[command])
        with exiting_on_sigterm():
            return int(module.main(command, rest))
    except InputError as error:
        print(f"error: {hide_passwords(str(error))}", file=sys.stderr)
    except BrokenPipeError:
        return 1
    except OSError as error:
        remedy = "Check the path, its permissions and the free space."
        place = f" {error.filename}" if error.filename else " a file"
        print(
            f"error: Cannot use{place}: {error.strerror or error}. {remedy}",
            file=sys.stderr,
        )
    except KeyboardInterrupt:
        return 130
    return 2


if __name__ == "__main__":
    sys.exit(main())
