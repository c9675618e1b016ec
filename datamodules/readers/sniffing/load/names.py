"""What the names of a table's columns or channels say about which of them are load."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from string import digits

from metercast.datamodules.covariates.names import quantity_in
from metercast.datamodules.panel.units import is_energy
from metercast.datamodules.readers.parsing import headers, vocabulary

IMPORT_CODE = re.compile(r"(\w+#)?E[\dA-Z]|A\+|\+A|(1-\d{1,2}:)?1\.(8|9|29)\.\d(\*\d+)?")
"""NEM12's suffixes and OBIS codes."""
OTHER_CODE = re.compile(r"(\w+#)?[BQK][\dA-Z]|A-|-A|R[+-]")
TARIFF_CODE = re.compile(r"(?<![\d.])1\.8\.[1-9]\b")
PHASE = re.compile(r"(?i)(?<![a-z\d])L[123](?![a-z\d])|phase|\bfase")
PROPER_NAME = re.compile(r"[A-Z][a-z]+( [A-Z\d]\w*)+")
MEASURED = "speed direction chill cover radiation public spot day ahead total gust index point"
"""These go with a word such as "wind" in the name of a quantity, not of a meter."""

Headings = Mapping[str, str]
"""All that the header says of each column or channel."""


def is_import_code(label: str) -> bool:
    """Tell a code that needs no other beside it. "EA" could be anything."""
    return bool(IMPORT_CODE.fullmatch(label)) and not label.isalpha()


def is_load_channel(label: str) -> bool:
    return is_import_code(label) or headers.is_load(label) or headers.is_just(label, vocabulary.ELECTRICITY)


def is_other_channel(label: str) -> bool:
    return (bool(OTHER_CODE.fullmatch(label)) and not label.isalpha()) or headers.is_not_load(label)


def is_register(name: str) -> bool:
    is_numbered = headers.mentions(name, "t1 t2 t3 f1 f2 f3") and is_consumption(
        name
    )  # F1 alone is a feeder.
    return is_numbered or headers.mentions(name, vocabulary.REGISTER) or bool(TARIFF_CODE.search(name))


def is_consumption(name: str) -> bool:
    return headers.is_load(name) and headers.mentions(name, vocabulary.CONSUMPTION)


def may_be_load(headings: Headings, varies_as_load: Callable[[str], bool]) -> list[str]:
    """Return those that are not named as another quantity. In a fleet, an unclear name is a meter's."""
    likely = {name for name, heading in headings.items() if not headers.is_not_load(heading)}
    is_fleet = bool(likely) and not any(headers.is_generic(headings[name]) for name in likely)
    stems = Counter(name.rstrip(digits) for name in likely)

    def is_a_meter(name: str) -> bool:
        if name[-1:].isdigit() and stems[name.rstrip(digits)] > 1:
            return True  # Beside CO1 and CO3, CO2 is no gas.
        if not is_fleet or quantity_in(name) == "temperature" or headings[name] != name:
            return False
        if (
            PROPER_NAME.fullmatch(name)
            and len(likely) > 2
            and headers.mentions(name.split()[-1], vocabulary.SITE)
        ):
            return True
        if PROPER_NAME.fullmatch(name) and headers.may_be_a_name(name):
            return not headers.says_only(name, vocabulary.NOT_LOAD, vocabulary.OTHER_COMMODITY, MEASURED)
        # "NO" may be Norway, and "Production" a factory's hall.
        is_short = (len(name) == 2 and not quantity_in(name)) or headers.is_just(
            name, "production produktion solar"
        )
        return is_short and varies_as_load(name)

    return [name for name in headings if name in likely or is_a_meter(name)]


def preferred(headings: Headings, left_out: Collection[str], names_meters: bool) -> list[str]:
    """Return those that are named as the load, if that makes the others something else.

    `left_out` are the table's other quantities, and `names_meters` says that a column names the meters.
    """
    named = [name for name, heading in headings.items() if headers.is_load(heading)]
    consumed = [name for name in named if is_consumption(headings[name])]
    generic = [name for name in named if headers.is_generic(headings[name])]
    # One "consumption" among other quantities is one series. A "total load" may stand beside its meters.
    if len(consumed) == 1 and ((len(named) == 1 and left_out) or consumed[0] in generic):
        is_total = headers.mentions(consumed[0], "total totale system") and len(named) > max(1, len(generic))
        if not is_total or any(
            headers.mentions(name, vocabulary.GENERATION, vocabulary.OTHER_COMMODITY) for name in left_out
        ):
            return consumed
    return named if named and (names_meters or named == generic) else list(headings)


def energy_first(headings: Headings) -> list[str]:
    """Keep what is named as energy, beside which a power is a peak, a limit or the same again."""

    def measure(heading: str) -> bool | None:
        if unit := headers.unit_in(heading):
            return is_energy(unit)
        return headers.mentions(heading, vocabulary.ENERGY) or (
            False if headers.mentions(heading, vocabulary.POWER) else None
        )

    are_energy = {name: measure(heading) for name, heading in headings.items()}
    return [name for name in headings if are_energy[name] is not False or not any(are_energy.values())]


def is_extreme(name: str) -> bool:
    """Tell a name such as "Max kW"."""
    return headers.names_only(name, vocabulary.EXTREME)
