"""Bytes to text."""

import codecs
import re
from dataclasses import replace

from charset_normalizer import CharsetMatch, from_bytes

from metercast.datamodules.errors import InputError
from metercast.datamodules.readers.formats.documents import Document
from metercast.datamodules.readers.table import NotReadings

UNICODE = ["utf_8", "utf_16", "utf_32"]
HANDICAPS = dict.fromkeys(UNICODE, -10.0) | {"cp1252": 0.0, "cp1250": 0.1, "cp932": 0.1}
"""Added to the disorder that the library measures, as a table has too few words to decide a close call."""
ACCENTED_WORD = re.compile(r"[A-Za-z]{0,20}[^\x00-\x7f][^\x00-@]{0,20}")


def as_utf8(document: Document, is_load: bool) -> Document:
    """Decode a text. --data.encoding is that of the load, and of the files beside it that are not Unicode."""
    source, content, given = document.source, document.content, document.source.conventions.encoding
    try:
        if given and is_load:
            return Document(replace(source, encoding=given), content.decode(given).lstrip("\ufeff").encode())
        choices = [*UNICODE, codecs.lookup(given).name] if given else list(HANDICAPS)
    except (LookupError, UnicodeError) as error:
        raise InputError(f"{source.path} cannot be read with --data.encoding {given}: {error}.") from None
    if content.isascii():  # There is nothing to decode, and a large file is not copied.
        return Document(replace(source, encoding="ascii"), content)
    matches = from_bytes(content, threshold=10, cp_isolation=choices)
    ranked = sorted(matches, key=lambda match: match.chaos + HANDICAPS.get(_name(match), 0))
    if not ranked:
        raise NotReadings(f"{source.path} is not CSV, Excel or Parquet, or else needs --data.encoding.")
    source = replace(source, encoding=_name(ranked[0]).replace("_", "-"))
    if ranked[1:] and _name(ranked[0]) not in UNICODE and not ranked[0].has_submatch:
        spellings = zip(*(ACCENTED_WORD.findall(str(match)) for match in ranked), strict=False)
        words = next((words for words in spellings if words[0] != words[1]), [""] * len(ranked))
        others = (f"--data.encoding {_name(ranked[at])} gives '{words[at]}'" for at in range(1, len(ranked)))
        source.warn(f"Read {source.name} as {source.encoding}, with '{words[0]}'. {', and '.join(others)}.")
    return Document(source, str(ranked[0]).encode())


def _name(match: CharsetMatch) -> str:
    return min(match.could_be_from_charset, key=lambda name: HANDICAPS.get(name, 0))
