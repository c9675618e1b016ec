"""`compare`: rank finished runs, test their differences, and recommend one."""

from collections.abc import Sequence
from pathlib import Path

from metercast.comparing.comparison import write_comparison
from metercast.comparing.outside import OutsideForecast
from metercast.config.flags import read_arguments
from metercast.config.options import CompareOptions
from metercast.config.parsing import parse_options
from metercast.datamodules.errors import InputError
from metercast.datamodules.settings import DataSettings


def main(command: str, args: Sequence[str]) -> int:
    layer = read_arguments(command, args)
    options, data = parse_options(CompareOptions, layer), layer.section("data")
    if not options.folders or not options.output:
        example = "compare runs/a runs/b --output comparison"
        raise InputError(f"compare needs runs and a folder for its result, as in `{example}`.")
    if data and not options.against:
        raise InputError(
            "In compare, the --data.* flags describe the file of --against. Add that, or drop them."
        )
    outside = None
    if options.against:
        settings = DataSettings().updated({**data, "path": options.against})
        outside = OutsideForecast(settings, options.plugin or ())
    print(write_comparison(list(map(Path, options.folders)), Path(options.output), options.metric, outside))
    return 0
