"""`compare`: rank finished runs, test their differences, and recommend one."""

from collections.abc import Sequence
from pathlib import Path

from metercast.comparing.comparison import write_comparison
from metercast.config.flags import read_arguments
from metercast.config.options import CompareOptions
from metercast.config.parsing import parse_options
from metercast.datamodules.errors import InputError


def main(command: str, args: Sequence[str]) -> int:
    options = parse_options(CompareOptions, read_arguments(command, args))
    if not options.folders or not options.output:
        example = "compare runs/a runs/b --output comparison"
        raise InputError(f"compare needs runs and a folder for its result, as in `{example}`.")
    print(write_comparison(list(map(Path, options.folders)), Path(options.output), options.metric))
    return 0
