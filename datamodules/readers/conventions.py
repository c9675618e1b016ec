"""What a file may leave unsaid: from the flags, or else from the files that are read with it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, Literal, TypeVar

from datamodules.errors import InputError
from datamodules.readers.table import NotReadings, Table
from datamodules.readers.times.dates import DateOrder

Side = Literal["start", "end"]
Decimal = Literal["point", "comma"]
Result = TypeVar("Result")
MOST_SKIPS_NAMED = 20


class Undecided(InputError):
    """A table can be read in two ways. Another file of the same folder may settle it."""


@dataclass(frozen=True)
class Conventions:
    timezone: str | None = None
    file_timezone: str | None = None
    stamps: Side | None = None
    date_order: DateOrder | None = None
    decimal: Decimal | None = None
    shown: dict[str, set[Any]] = field(default_factory=dict)
    """The answers that tables gave by themselves."""

    def learn(self, question: str, answer: Any) -> None:
        self.shown.setdefault(question, set()).add(answer)

    def recall(self, question: str, refusal: str) -> Any:
        if len(answers := self.shown.get(question, ())) != 1:
            raise Undecided(refusal)
        return next(iter(answers))


def read_each(
    tables: Iterable[Table | NotReadings], read: Callable[[Table], Result], repairs: list[str]
) -> list[Result]:
    """Read the tables in order. Those without readings are skipped and reported, unless all are so."""
    results: dict[int, Result] = {}
    undecided: dict[int, Table] = {}
    skipped: list[NotReadings] = []
    for position, table in enumerate(tables):
        if isinstance(table, NotReadings):
            skipped.append(table)
            continue
        try:
            results[position] = read(table)
        except NotReadings as refusal:
            skipped.append(NotReadings(str(refusal)))  # A new one, as the traceback would keep the table.
        except Undecided:
            undecided[position] = table
    results.update({position: read(table) for position, table in undecided.items()})
    if not results:
        raise skipped[0]
    repairs += [f"Skipped: {refusal}" for refusal in skipped[:MOST_SKIPS_NAMED]]
    if len(skipped) > MOST_SKIPS_NAMED:
        repairs.append(f"Skipped {len(skipped) - MOST_SKIPS_NAMED:,} more files or sheets without readings.")
    return [results[position] for position in sorted(results)]
