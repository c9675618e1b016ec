"""What a fleet's forecast asks of the machines that hold its pieces."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, Protocol, TypeAlias

from metercast.datamodules.errors import InputError
from metercast.datamodules.messages import Message
from metercast.datamodules.settings import DataSettings, Trait, settings_with
from metercast.forecasting.predictor import Predictor

READINGS_PER_PIECE = 2**21
"""Smaller pieces spend their time on setting up, and larger ones only take more memory."""
MOST_METERS_PER_PIECE = 4096

Work: TypeAlias = Callable[[Predictor, Any, Any], tuple[Any, Any]]
"""Takes the Predictor, a piece and that piece's own argument. Gives the next piece, and a small report."""


class Pieces(Protocol):
    """A fleet's parts, in a fixed order. They stay where they are worked on, and only reports come back."""

    def __len__(self) -> int: ...

    def map(self, label: str, work: Work, argument: Callable[[int], Any] | None = None) -> "Pieces":
        """Return the pieces that the work makes of these. It is done while their `reports` are read."""

    def reports(self) -> Iterator[Any]: ...

    def contents(self) -> Iterator[Any]:
        """Yield the pieces themselves, each once its report has been read."""

    def ask(self, work: Work, arguments: Mapping[int, Any]) -> list[Any]:
        """Return the reports of some work on the pieces with these numbers, and keep nothing."""


def count_pieces(readings: int, meters: int | None, meters_per_piece: int | None) -> int:
    """Return how many pieces to cut. The number of meters may be unknown, unless it is to decide."""
    by_meters = math.ceil((meters or 1) / (meters_per_piece or MOST_METERS_PER_PIECE))
    by_readings = math.ceil(readings / READINGS_PER_PIECE)
    return by_meters if meters_per_piece else max(by_meters, min(by_readings, meters or by_readings))


def without_files(settings: DataSettings) -> DataSettings:
    """Return settings for the workers, which read no file and need no list of the model's meters."""
    history = settings.history and replace(settings.history, meters=frozenset())
    places: dict[str, Any] = dict.fromkeys(settings_with(Trait.PLACE | Trait.TABLE))
    return replace(settings, history=history, **places)


def check_count(name: str, value: int | None) -> None:
    if value is not None and not (isinstance(value, int) and value >= 1):
        raise InputError(Message(f"{{option.{name}}} must be 1 or more, not {{value}}.", value=value))
