"""`models`: the models, their sources, and what each can do."""

from collections.abc import Sequence

from experiments.config import read_arguments
from experiments.parsing import ShortErrors, parser_settings
from experiments.plugins import PLUGIN_HELP, import_plugin, take_plugins
from experiments.terminal import format_table
from experiments.usage import USAGES
from lightning_modules.catalogue import DEFAULT_MODEL, abilities, models


def main(command: str, args: Sequence[str]) -> int:
    parser = ShortErrors(**parser_settings(command, USAGES[command].description))
    parser.add_argument("--plugin", type=str | None, help=PLUGIN_HELP)
    layer, rest = read_arguments(args, switches=[])
    plugins = take_plugins(layer)
    parser.parse_layer(layer, rest)
    table = abilities(models([import_plugin(plugin) for plugin in plugins]))
    print(format_table(table, text_columns=len(table[0])))
    print(
        f"\n{DEFAULT_MODEL} is the default. Each runs under every --data.strategy. A model that mixes "
        "meters reads\n"
        "the others under multivariate, and one that stacks trains its local models together.\n"
        "`metercast fit --model NAME --help` lists its settings."
    )
    return 0
