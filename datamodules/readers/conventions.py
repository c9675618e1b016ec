"""What a file may leave unsaid: from the flags, or else from the files that are read with it."""

from dataclasses import dataclass, field
from typing import Any, Literal

from metercast.datamodules.errors import InputError

Side = Literal["start", "end"]
Decimal = Literal["point", "comma"]
DateOrder = Literal["dmy", "mdy", "ymd"]


class Undecided(InputError):
    """A table can be read in two ways. Another file of the same folder may settle it."""


@dataclass(frozen=True)
class Conventions:
    timezone: str | None = None
    file_timezone: str | None = None
    stamps: Side | None = None
    date_order: DateOrder | None = None
    decimal: Decimal | None = None
    encoding: str | None = None
    shown: dict[str, set[Any]] = field(default_factory=dict)
    """The answers that tables gave by themselves."""

    def learn(self, question: str, answer: Any) -> None:
        self.shown.setdefault(question, set()).add(answer)

    def recall(self, question: str, refusal: str) -> Any:
        if len(answers := self.shown.get(question, ())) != 1:
            raise Undecided(refusal)
        return next(iter(answers))
