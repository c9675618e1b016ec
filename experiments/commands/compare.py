"""`compare`: rank finished runs, test their differences, and recommend one."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal

from datamodules.errors import InputError
from experiments.comparing.comparison import Comparison, check_comparison_folder
from experiments.parsing import ShortErrors, parser_settings
from experiments.usage import USAGES

Metric = Literal["mae_scaled", "mse_scaled", "mae"]
METRIC_HELP = "The loss to rank and test by."


def main(command: str, args: Sequence[str]) -> int:
    parser = ShortErrors(**parser_settings(command, USAGES[command].description))
    parser.usage = "%(prog)s FOLDER ... --output DIR"
    parser.add_argument(
        "folders", nargs="*", metavar="FOLDER", help="Runs, or folders that hold runs, such as a grid's."
    )
    parser.add_argument("--output", help="The folder for the tables and the report.")
    parser.add_argument("--metric", type=Metric, default="mae_scaled", help=METRIC_HELP)
    parser.add_argument("--plugin", help="Accepted as by every command. A comparison loads no model.")
    options = parser.parse_args(list(args))
    if not options.folders or not options.output:
        raise InputError(
            "compare needs runs and a folder for its result, as in `compare runs/a runs/b --output "
            "comparison`."
        )
    compare([Path(each) for each in options.folders], Path(options.output), options.metric)
    return 0


def compare(folders: Sequence[Path], output: Path, metric: str) -> None:
    check_comparison_folder(output)
    comparison = Comparison(folders, metric)
    comparison.write(output)
    print(f"\n{comparison}\n\nWrote report.html and the tables to {output}")
