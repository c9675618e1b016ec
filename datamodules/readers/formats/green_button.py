"""Green Button XML (NAESB's ESPI) as a long Table, streamed from the entries of its Atom feed."""

import io
from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace
from typing import Any
from xml.parsers import expat

import pandas as pd

from metercast.datamodules.errors import InputError
from metercast.datamodules.messages import Message
from metercast.datamodules.panel.timegrid import offset_name
from metercast.datamodules.readers.formats.documents import Document
from metercast.datamodules.readers.parsing.zones import REGIONS, region_with_summer_time
from metercast.datamodules.readers.questions import Candidate, Question
from metercast.datamodules.readers.table import NotReadings, Source, Table

MOST_XML_BYTES = 2 * 2**30
DEEPEST_ELEMENT = 100
UNITS = {"72": "Wh", "38": "W"}
CHANNELS = {"19": "export", "4": "net"}
"""The channel of each flow direction. Any other direction is what the customer draws."""
BOTH_DIRECTIONS = "20"
NO_READING = ("10", "12")
"""The qualities "questionable" and "projected"."""
REGISTERS = ("1", "2", "3", "9")
"""The accumulation behaviours of running totals."""
USUAL_ZONES = ("America/New_York", "America/Chicago", "America/Denver", "America/Los_Angeles")
ELECTRICITY = "0"
NO_SUMMER_TIME = "FFFFFFFF"
LAST_SECOND = 2**33
READING = ["line", "start", "duration", "value", "quality"]


@dataclass
class Entry:
    line: int
    kind: str = ""
    """The name of the element that the entry holds."""
    links: defaultdict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    fields: dict[str, str] = field(default_factory=dict)
    """The first text of each element outside the readings."""
    readings: list[tuple[object, ...]] = field(default_factory=list)


def read_entries(source: Source, content: bytes) -> list[Entry]:
    """Collect a feed's entries by local names, as utilities use all manner of namespace prefixes."""
    parser = expat.ParserCreate("utf-8")
    entries, path, texts, reading = list[Entry](), list[str](), list[str](), dict[str, Any]()

    def refuse_doctype(name: str, *_: object) -> None:
        # Without a document type there are no entities, which could expand or read other files.
        problem = "has no place in Green Button XML. Remove it, or download the file again."
        raise source.refusal(parser.CurrentLineNumber, f"<!DOCTYPE {name}", problem)

    def start(tag: str, attributes: dict[str, str]) -> None:
        name, line = tag.rpartition(":")[2], parser.CurrentLineNumber
        if len(path) >= DEEPEST_ELEMENT:
            raise source.refusal(line, tag, f"lies over {DEEPEST_ELEMENT} elements deep. Export it again.")
        if name == "entry" or not entries:
            entries.append(Entry(line))
        if name == "link":
            entries[-1].links[attributes.get("rel", "")].append(attributes.get("href", "").rstrip("/"))
        elif name == "IntervalReading":
            reading["line"] = line
        elif path[-1:] == ["content"]:
            entries[-1].kind = entries[-1].kind or name
        path.append(name)
        texts.clear()

    def end(_: str) -> None:
        name = path.pop()
        (reading or entries[-1].fields).setdefault(name, "".join(texts).strip())
        texts.clear()
        if name == "IntervalReading":
            entries[-1].readings.append(tuple(reading.get(key, "") for key in READING))
            reading.clear()

    parser.buffer_text, parser.CharacterDataHandler = True, texts.append
    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.StartDoctypeDeclHandler = refuse_doctype
    try:
        parser.ParseFile(io.BytesIO(content))
    except expat.ExpatError as error:
        at = max(0, parser.ErrorByteIndex)
        text = content[max(at - 30, content.rfind(b"\n", 0, at) + 1) : at + 30].partition(b"\n")[0]
        problem = f"is not valid XML ({expat.ErrorString(error.code)}). Download the file again."
        raise source.refusal(error.lineno, text.decode(errors="replace"), problem) from None
    return entries


def read_green_button(document: Document) -> Table:
    source = replace(document.source, kind="Green Button XML")
    if len(document.content) > MOST_XML_BYTES:
        limit = f"the limit of {MOST_XML_BYTES // 2**20:,} MiB of XML"
        raise InputError(f"{source.path} is above {limit}. Download shorter periods into one folder.")
    entries = read_entries(source, document.content.lstrip())
    names = _meter_names([entry for entry in entries if entry.kind == "UsagePoint"])
    blocks, unusable = [], 0
    for block, point, kind in _blocks(entries):
        unit = UNITS.get(kind.fields.get("uom", ""))
        is_electricity = point.fields.get("kind", ELECTRICITY) == ELECTRICITY
        if not unit or not is_electricity or kind.fields.get("accumulationBehaviour") in REGISTERS:
            unusable += len(block.readings)
            continue
        channel = CHANNELS.get(kind.fields.get("flowDirection", ""), "import")
        rows = _with_periods(source, pd.DataFrame(block.readings, columns=READING), block, kind)
        rows["quality"] = rows["quality"].replace("", kind.fields.get("defaultQuality", ""))
        rows["is_total"] = kind.fields.get("flowDirection") == BOTH_DIRECTIONS
        power = _whole_number(source, kind, "powerOfTenMultiplier", 12)
        meter = names.get(point.line, "load")
        blocks.append(rows.assign(meter=meter, channel=channel, unit=unit, power=power))
    if not blocks:
        raise NotReadings(
            f"{source.path} is XML without Green Button interval readings of electricity in Wh or W. "
            "Download the electricity usage."
        )
    every = _as_numbers(source, pd.concat(blocks).set_index("line"))
    # A feed may give the same load by day and by hour, as energy and as demand, or added to the export.
    is_coarse = every["duration"] > max(3600, 1.1 * every["duration"].min())
    rank = 4 * every["is_total"] + 2 * (every["unit"] != "Wh") + is_coarse
    rows = every[rank == rank.groupby([every["meter"], every["channel"]]).transform("min")]
    if left_out := unusable + len(every) - len(rows):
        source.note(
            "readings_left_out",
            f"Left out {left_out:,} readings of {source.name} that are not electricity, are running totals, "
            "or repeat the load in another form.",
        )
    if (is_void := rows["quality"].isin(NO_READING)).any():
        source.note(
            "status_gaps",
            f"Took {is_void.sum():,} questionable or projected values of {source.name} as gaps.",
        )
    start = pd.to_datetime(rows["start"], unit="s", utc=True)
    start = start.dt.tz_convert(_zone(source, entries, start.min()))
    end = start + pd.to_timedelta(rows["duration"], unit="s")
    load = rows["value"].mask(is_void) * 10.0 ** rows["power"]
    cells = rows[["meter", "channel", "unit"]].assign(start=start, end=end, load=load)
    return Table(source, cells, list(cells))


def _with_periods(source: Source, rows: pd.DataFrame, block: Entry, kind: Entry) -> pd.DataFrame:
    """Give readings without a period the interval length, one after another from the block's start."""
    if (rows[["start", "duration"]] != "").all(axis=None) or "intervalLength" not in kind.fields:
        return rows
    length = _whole_number(source, kind, "intervalLength", LAST_SECOND)
    rows["duration"] = rows["duration"].replace("", str(length))
    if "start" in block.fields:
        starts = _whole_number(source, block, "start", LAST_SECOND) + length * rows.index
        rows["start"] = rows["start"].mask(rows["start"] == "", pd.Series(starts.astype(str)))
    return rows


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


def _as_numbers(source: Source, rows: pd.DataFrame) -> pd.DataFrame:
    for name in ("start", "duration", "value"):
        numbers = pd.to_numeric(rows[name], errors="coerce").astype(float)
        wrong = numbers.isna() & (rows[name] != "") if name == "value" else ~numbers.between(0, LAST_SECOND)
        if wrong.any():
            at, what = int(wrong.argmax()), name if name == "value" else f"{name} in seconds"
            problem = f"is not a reading's {what}. Correct it."
            raise source.refusal(rows.index[at], rows[name].iloc[at], problem)
        rows = rows.assign(**{name: numbers})
    return rows


def _whole_number(source: Source, entry: Entry, name: str, largest: int) -> int:
    text = entry.fields.get(name) or "0"
    if not text.removeprefix("-").isdecimal() or abs(int(text)) > largest:
        raise source.refusal(entry.line, text, f"is not a valid {name}. Correct it.")
    return int(text)


def _zone(source: Source, entries: list[Entry], first: pd.Timestamp) -> str:
    """Return the zone that the feed's offsets stand for. Without them, the user has to name it."""
    local = next((entry for entry in entries if "tzOffset" in entry.fields), None)
    if source.conventions.timezone:
        return source.conventions.timezone
    if local is None:
        # A download usually begins at local midnight.
        likely = [zone for zone in REGIONS.split() if first.tz_convert(zone).strftime("%H%M") == "0000"]
        raise Question(
            f"{source.path} has its times in UTC, and does not say in which zone the meter is.",
            [
                Candidate.giving(f"the meter is in {zone}", timezone=zone)
                for zone in (*(likely or USUAL_ZONES), "UTC")
            ],
        )
    minutes = _whole_number(source, local, "tzOffset", 14 * 3600) // 60
    rule = local.fields.get("dstStartRule", "").upper()
    if local.fields.get("dstOffset", "0") == "0" or rule == NO_SUMMER_TIME:
        return offset_name(minutes)
    # The rule's first digit is the month in which summer time starts.
    if region := region_with_summer_time(minutes, is_southern=rule[:1] in tuple("89ABC")):
        return region
    raise InputError(f"{source.path} has summer time in an unknown zone. " + Message("Add {data.timezone}."))
