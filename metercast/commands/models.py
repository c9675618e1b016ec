"""`models`: the models, their sources, and what each can do."""

from collections.abc import Sequence

from metercast.config.layers import read_arguments
from metercast.config.parsing import command_parser
from metercast.config.plugins import import_plugin, take_plugins
from metercast.config.run_config import PLUGIN_HELP
from metercast.lightning_modules.catalogue import GENERAL_MODEL, PRETRAINED_MODEL, abilities, models
from metercast.reports.terminal import format_table


def main(command: str, args: Sequence[str]) -> int:
    parser = command_parser(command)
    parser.add_text("--plugin", help=PLUGIN_HELP)
    layer, rest = read_arguments(args, switches=[])
    plugins = take_plugins(layer)
    parser.parse_layer(layer, rest)
    table = abilities(models([import_plugin(plugin) for plugin in plugins]))
    print(format_table(table, text_columns=len(table[0])))
    print(f"\nThe default is a Blend of {GENERAL_MODEL} and {PRETRAINED_MODEL}.")
    print("Each runs under every --data.strategy. A model that mixes meters reads")
    print("the others under multivariate, and one that stacks trains its local models together.")
    print("`metercast fit --model NAME --help` lists its settings.")
    return 0
