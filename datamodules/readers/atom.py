"""The entries of an Atom feed, streamed, with the line of each interval reading."""

from collections import defaultdict
from dataclasses import dataclass, field
from xml.parsers import expat

from datamodules.errors import InputError
from datamodules.readers.documents import Document

MOST_XML_BYTES = 2 * 2**30
DEEPEST_ELEMENT = 100


@dataclass
class Entry:
    line: int
    kind: str = ""
    """The name of the element that it holds."""
    links: defaultdict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    fields: dict[str, str] = field(default_factory=dict)
    """The first text of each element outside the readings."""
    readings: list[tuple[int, str, str, str]] = field(default_factory=list)
    """The line, start, duration and value of each IntervalReading."""


class _Collector:
    """Goes by local names, as utilities use all manner of namespace prefixes."""

    def __init__(self, document: Document) -> None:
        self.entries: list[Entry] = []
        self.parser = expat.ParserCreate("utf-8")
        self.parser.buffer_text = True
        self.parser.StartElementHandler, self.parser.EndElementHandler = self._start, self._end
        self.parser.StartDoctypeDeclHandler = self._refuse_doctype
        self._origin = document.origin
        self._path: list[str] = []
        self._text: list[str] = []
        self.parser.CharacterDataHandler = self._text.append
        self._reading: dict[str, str] | None = None
        self._reading_line = 0

    def _refuse_doctype(self, name: str, *_: object) -> None:
        # Without a document type there are no entities, which could expand or read other files.
        raise self._origin.refusal(
            self.parser.CurrentLineNumber,
            f"<!DOCTYPE {name}",
            "has no place in Green Button XML. Remove it, or download the file again.",
        )

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        name, line = tag.rpartition(":")[2], self.parser.CurrentLineNumber
        if len(self._path) >= DEEPEST_ELEMENT:
            raise self._origin.refusal(
                line, tag, f"lies over {DEEPEST_ELEMENT} elements deep. Export it again."
            )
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
            f"{document.origin.path} is above the limit of {MOST_XML_BYTES // 2**20:,} MiB of XML. "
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
        raise document.origin.refusal(
            error.lineno,
            text.decode(errors="replace"),
            f"is not valid XML ({expat.ErrorString(error.code)}). Download the file again.",
        ) from None
    return collector.entries
