"""Green Button XML (NAESB's ESPI) as a long Table, streamed from the entries of its Atom feed."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace
from xml.parsers import expat

import pandas as pd

from datamodules.errors import InputError
from datamodules.panel.timegrid import offset_name
from datamodules.readers.formats.documents import Document
from datamodules.readers.table import NotReadings, Provenance, Table
from datamodules.readers.times.zones import REGIONS

MOST_XML_BYTES = 2 * 2**30
DEEPEST_ELEMENT = 100
UNITS = {"72": "Wh", "38": "W"}
CHANNELS = {"19": "export", "4": "net"}
"""The channel of each flow direction. Any other direction is what the customer draws."""
REGISTERS = ("1", "2", "3", "9")
"""The accumulation behaviours of running totals."""
ELECTRICITY = "0"
NO_SUMMER_TIME = "FFFFFFFF"
NORTH_AMERICA = {hours: zone for zone, (hours, *_) in REGIONS.items() if zone.startswith("America/")}
LAST_SECOND = 2**33


@dataclass
class Entry:
    line: int
    kind: str = ""
    """The name of the element that the entry holds."""
    links: defaultdict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    fields: dict[str, str] = field(default_factory=dict)
    """The first text of each element outside the readings."""
    readings: list[tuple[int, str, str, str]] = field(default_factory=list)
    """The line, start, duration and value of each IntervalReading."""


class _Collector:
    """Collects a feed's entries by local names, as utilities use all manner of namespace prefixes."""

    def __init__(self, document: Document) -> None:
        self.entries: list[Entry] = []
        self.parser = expat.ParserCreate("utf-8")
        self.parser.buffer_text = True
        self.parser.StartElementHandler, self.parser.EndElementHandler = self._start, self._end
        self.parser.StartDoctypeDeclHandler = self._refuse_doctype
        self._source = document.source
        self._path: list[str] = []
        self._text: list[str] = []
        self.parser.CharacterDataHandler = self._text.append
        self._reading: dict[str, str] | None = None
        self._reading_line = 0

    def _refuse_doctype(self, name: str, *_: object) -> None:
        # Without a document type there are no entities, which could expand or read other files.
        problem = "has no place in Green Button XML. Remove it, or download the file again."
        raise self._source.refusal(self.parser.CurrentLineNumber, f"<!DOCTYPE {name}", problem)

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        name, line = tag.rpartition(":")[2], self.parser.CurrentLineNumber
        if len(self._path) >= DEEPEST_ELEMENT:
            problem = f"lies over {DEEPEST_ELEMENT} elements deep. Export it again."
            raise self._source.refusal(line, tag, problem)
        if name == "entry" or not self.entries:
            self.entries.append(Entry(line))
        entry = self.entries[-1]
        if name == "link":
            entry.links[attributes.get("rel", "")].append(attributes.get("href", "").rstrip("/"))
        elif name == "IntervalReading":
            self._reading, self._reading_line = {}, line
        elif self._path[-1:] == ["content"]:
            entry.kind = entry.kind or name
        self._path.append(name)
        self._text.clear()

    def _end(self, _: str) -> None:
        name, text = self._path.pop(), "".join(self._text).strip()
        self._text.clear()
        if self._reading is None:
            self.entries[-1].fields.setdefault(name, text)
        elif name == "IntervalReading":
            start, duration, value = (self._reading.get(key, "") for key in ("start", "duration", "value"))
            self.entries[-1].readings.append((self._reading_line, start, duration, value))
            self._reading = None
        else:
            self._reading[name] = text


def read_entries(document: Document) -> list[Entry]:
    if len(document.content) > MOST_XML_BYTES:
        raise InputError(
            f"{document.source.path} is above the limit of {MOST_XML_BYTES // 2**20:,} MiB of XML. "
            "Download shorter periods into one folder."
        )
    collector, content = _Collector(document), document.content.lstrip()
    try:
        for start in range(0, len(content), 2**24):
            collector.parser.Parse(content[start : start + 2**24])
        collector.parser.Parse(b"", True)
    except expat.ExpatError as error:
        at = max(0, collector.parser.ErrorByteIndex)
        text = content[max(at - 30, content.rfind(b"\n", 0, at) + 1) : at + 30].partition(b"\n")[0]
        problem = f"is not valid XML ({expat.ErrorString(error.code)}). Download the file again."
        raise document.source.refusal(error.lineno, text.decode(errors="replace"), problem) from None
    return collector.entries


def read_green_button(document: Document) -> Table:
    source = replace(document.source, kind="Green Button XML")
    entries = read_entries(document)
    names = _meter_names([entry for entry in entries if entry.kind == "UsagePoint"])
    blocks, unusable = [], 0
    for block, point, kind in _blocks(entries):
        unit = UNITS.get(kind.fields.get("uom", ""))
        is_electricity = point.fields.get("kind", ELECTRICITY) == ELECTRICITY
        if not unit or not is_electricity or kind.fields.get("accumulationBehaviour") in REGISTERS:
            unusable += len(block.readings)
            continue
        channel = CHANNELS.get(kind.fields.get("flowDirection", ""), "import")
        rows = pd.DataFrame(block.readings, columns=["line", "start", "duration", "load"])
        power = _whole_number(source, kind, "powerOfTenMultiplier", 12)
        meter = names.get(point.line, "load")
        blocks.append(rows.assign(meter=meter, channel=channel, unit=unit, power=power))
    if not blocks:
        raise NotReadings(
            f"{source.path} is XML without Green Button interval readings of electricity in Wh or W. "
            "Download the electricity usage."
        )
    every = _as_numbers(source, pd.concat(blocks).set_index("line"))
    # A feed may give the same load by day and by hour, or as energy and as demand.
    rank = (every["unit"] != "Wh") * 2 + (every["duration"] > max(3600, 1.1 * every["duration"].min()))
    rows = every[rank == rank.groupby([every["meter"], every["channel"]]).transform("min")]
    notes = []
    if left_out := unusable + len(every) - len(rows):
        notes.append(
            f"Left out {left_out:,} readings of {source.name} that are not electricity, are running totals, "
            "or repeat the load in another form."
        )
    start = pd.to_datetime(rows["start"], unit="s", utc=True).dt.tz_convert(_zone(source, entries))
    cells = rows[["meter", "channel", "unit"]].assign(
        start=start,
        end=start + pd.to_timedelta(rows["duration"], unit="s"),
        load=rows["load"] * 10.0 ** rows["power"],
    )
    return Table(source, cells, repairs=tuple(notes))


def _blocks(entries: list[Entry]) -> list[tuple[Entry, Entry, Entry]]:
    """Return each block of readings with its UsagePoint and ReadingType: linked, or the nearest above."""
    by_address = {address: entry for entry in entries for address in entry.links["self"]}
    owners = {
        (entry.kind, address): entry
        for entry in entries
        for address in (*entry.links["related"], *entry.links["self"])
    }
    nearest = {entry.kind: entry for entry in reversed(entries)}

    def owner(entry: Entry, kind: str) -> Entry:
        for address in (*entry.links["up"], *entry.links["self"]):
            while address:
                if (kind, address) in owners:
                    return owners[kind, address]
                address = address.rpartition("/")[0]
        return nearest.get(kind, Entry(0))

    blocks = []
    for entry in entries:
        nearest[entry.kind] = entry
        if entry.readings:
            reading = owner(entry, "MeterReading")
            related = [by_address[address] for address in reading.links["related"] if address in by_address]
            kinds = [linked for linked in related if linked.kind == "ReadingType"]
            kind = kinds[0] if kinds else nearest.get("ReadingType", entry)
            blocks.append((entry, owner(reading if reading.line else entry, "UsagePoint"), kind))
    return blocks


def _meter_names(points: list[Entry]) -> dict[int, str]:
    """Name the usage points, by line: a title, plus an identifier where titles do not tell them apart."""
    titles = Counter(point.fields.get("title") for point in points)
    names: dict[int, str] = {}
    for number, point in enumerate(points, start=1):
        title = point.fields.get("title", "")
        identifier = next((address.rpartition("/")[2] for address in point.links["self"]), str(number))
        name = title if title and titles[title] == 1 else f"{title} {identifier}".strip()
        names[point.line] = f"{name} {number}" if name in names.values() else name
    return names


def _as_numbers(source: Provenance, rows: pd.DataFrame) -> pd.DataFrame:
    for name in ("start", "duration", "load"):
        numbers = pd.to_numeric(rows[name], errors="coerce").astype(float)
        wrong = numbers.isna() & (rows[name] != "") if name == "load" else ~numbers.between(0, LAST_SECOND)
        if wrong.any():
            at, what = int(wrong.argmax()), "value" if name == "load" else f"{name} in seconds"
            problem = f"is not a reading's {what}. Correct it."
            raise source.refusal(rows.index[at], rows[name].iloc[at], problem)
        rows = rows.assign(**{name: numbers})
    return rows


def _whole_number(source: Provenance, entry: Entry, name: str, largest: int) -> int:
    text = entry.fields.get(name) or "0"
    if not text.removeprefix("-").isdecimal() or abs(int(text)) > largest:
        raise source.refusal(entry.line, text, f"is not a valid {name}. Correct it.")
    return int(text)


def _zone(source: Provenance, entries: list[Entry]) -> str:
    local = next((entry for entry in entries if "tzOffset" in entry.fields), None)
    if local is None:
        return "UTC"
    seconds = _whole_number(source, local, "tzOffset", 14 * 3600)
    rule = local.fields.get("dstStartRule", "").upper()
    has_summer_time = local.fields.get("dstOffset", "0") != "0" and rule != NO_SUMMER_TIME
    return (NORTH_AMERICA.get(seconds / 3600) if has_summer_time else None) or offset_name(seconds // 60)
