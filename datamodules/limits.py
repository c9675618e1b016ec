"""Limits on settings, so that a slip or a hostile file is refused before it takes the time or the memory."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

import yaml

from metercast.datamodules.errors import InputError
from metercast.datamodules.messages import Message, Setting

LARGEST_WHOLE_NUMBER = 10**12
DEEPEST_NESTING = 32
MOST_REPEATED_CHARACTERS = 1_000_000
MOST_VALUES = 2_000_000


@dataclass
class _Extent:
    """What a YAML node would come to, with its aliases written out."""

    characters: int
    depth: int = 0
    anchor: str | None = None


def check_yaml(text: str, source: str | Setting) -> None:
    """Refuse deep nesting and multiplying aliases. It reads events, as loaders recurse and expand."""
    parents, anchored, repeated = [_Extent(0)], dict[str | None, _Extent](), 0
    with suppress(yaml.YAMLError):  # Whoever loads the text knows whether it has to be YAML.
        for event in yaml.parse(text, yaml.BaseLoader):
            node = _Extent(0)
            if isinstance(event, yaml.CollectionStartEvent):
                parents.append(_Extent(1, anchor=event.anchor))
                anchored[event.anchor] = _Extent(MOST_REPEATED_CHARACTERS + 1)  # It would contain itself.
            elif isinstance(event, yaml.CollectionEndEvent):
                node = parents.pop()
                node.depth += 1
                anchored[node.anchor] = node
            elif isinstance(event, yaml.ScalarEvent):
                node = anchored[event.anchor] = _Extent(len(event.value) + 1)
            elif isinstance(event, yaml.AliasEvent):
                node = anchored.get(event.anchor, node)
                repeated += node.characters
            parents[-1].characters += node.characters
            parents[-1].depth = max(parents[-1].depth, node.depth)
            _check_depth(len(parents) - 1 + node.depth, source)
            if repeated > MOST_REPEATED_CHARACTERS:
                raise _beyond(
                    source,
                    f"has aliases that repeat more than the limit of {MOST_REPEATED_CHARACTERS:,} "
                    "characters. Use fewer, and none inside its own anchor.",
                )


def check_nesting(value: object, source: str | Setting) -> None:
    """Hold a Python value to the limits of YAML, and so any text in it, which a parser may load as YAML."""
    level, values = [value], 0
    for depth in range(DEEPEST_NESTING + 2):
        below: list[object] = []
        for entry in level:
            if isinstance(entry, str) and (len(entry) > DEEPEST_NESTING or "*" in entry):
                check_yaml(entry, source)
            elif isinstance(entry, Mapping | list | tuple):
                _check_depth(depth + 1, source)
                below += entry.values() if isinstance(entry, Mapping) else entry
                if (values := values + len(entry)) > MOST_VALUES:
                    raise _beyond(source, f"has more than the limit of {MOST_VALUES:,} values. Give fewer.")
        level = below


def check_whole_numbers(value: object, setting: Setting) -> None:
    """Refuse a number, also among others, that would overflow 64 bits in the arithmetic of steps."""
    if isinstance(value, int) and abs(value) > LARGEST_WHOLE_NUMBER:
        raise _beyond(setting, f"is beyond the limit of {LARGEST_WHOLE_NUMBER:,}. Give a smaller number.")
    if isinstance(value, Mapping | list | tuple):
        for entry in value.values() if isinstance(value, Mapping) else value:
            check_whole_numbers(entry, setting)


def _beyond(source: str | Setting, problem: str) -> InputError:
    return InputError(Message.of(source, " ", problem))


def _check_depth(depth: int, source: str | Setting) -> None:
    if depth > DEEPEST_NESTING:
        raise _beyond(source, f"is nested deeper than the limit of {DEEPEST_NESTING} levels. Flatten it.")
