"""`models`: the models, their sources, and what each can do."""

from collections.abc import Sequence

from metercast.config.flags import read_arguments
from metercast.config.options import ModelsOptions
from metercast.config.parsing import parse_options
from metercast.config.plugins import import_plugin, take_plugins
from metercast.lightning_modules.catalogue import GENERAL_MODEL, PRETRAINED_MODEL, abilities, models
from metercast.reports.terminal import format_table


def main(command: str, args: Sequence[str]) -> int:
    layer = read_arguments(command, args)
    parse_options(ModelsOptions, layer)
    plugins = take_plugins(layer)
    table = abilities(models([import_plugin(plugin) for plugin in plugins]))
    print(format_table(table, text_columns=len(table[0])))
    print(f"\nThe default is a Blend of {GENERAL_MODEL} and {PRETRAINED_MODEL}.")
    print("Each runs under every --data.strategy. A model that mixes meters reads")
    print("the others under multivariate, and one that stacks trains its local models together.")
    print("`metercast fit --model NAME --help` lists its settings.")
    return 0
