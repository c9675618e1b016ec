"""What the flags or a given plan say of how every file is written. The formats need it before the header."""

from dataclasses import dataclass
from typing import Literal

Side = Literal["start", "end"]
Decimal = Literal["point", "comma"]
DateOrder = Literal["dmy", "mdy", "ymd"]


@dataclass(frozen=True)
class Conventions:
    timezone: str | None = None
    date_order: DateOrder | None = None
    decimal: Decimal | None = None
    encoding: str | None = None
    separator: str | None = None
