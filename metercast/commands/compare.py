"""`compare`: rank finished runs, test their differences, and recommend one."""

from collections.abc import Sequence
from pathlib import Path

from metercast.comparing.comparison import METRIC_HELP, Metric, write_comparison
from metercast.config.parsing import command_parser
from metercast.datamodules.errors import InputError


def main(command: str, args: Sequence[str]) -> int:
    parser = command_parser(command)
    parser.usage = "%(prog)s FOLDER ... --output DIR"
    folders_help = "Runs, or folders that hold runs, such as a grid's."
    parser.add_argument("folders", nargs="*", metavar="FOLDER", help=folders_help)
    parser.add_argument("--output", help="The folder for the tables and the report.")
    parser.add_argument("--metric", type=Metric, default="mae_scaled", help=METRIC_HELP)
    parser.add_argument("--plugin", help="Accepted as by every command. A comparison loads no model.")
    options = parser.parse_args(list(args))
    if not options.folders or not options.output:
        example = "compare runs/a runs/b --output comparison"
        raise InputError(f"compare needs runs and a folder for its result, as in `{example}`.")
    print(write_comparison(list(map(Path, options.folders)), Path(options.output), options.metric))
    return 0
