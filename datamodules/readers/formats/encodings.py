"""Bytes to text."""

import codecs
import re
from dataclasses import replace
from itertools import islice

import chardet

from metercast.datamodules.errors import InputError
from metercast.datamodules.messages import Message
from metercast.datamodules.readers.formats.documents import Document
from metercast.datamodules.readers.table import NotReadings

UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-32"]
CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp932", "cp949", "gb18030"]
REST_OF_LINE = re.compile(rb"[\x80-\xff][^\r\n]*")
MOST_LINES = 2000


def as_utf8(document: Document, is_load: bool) -> Document:
    """Decode a text. A given encoding is that of the load, and of the other files that are not Unicode."""
    source, content, given = document.source, document.content, document.source.conventions.encoding
    if content.isascii() and not given:  # There is nothing to decode, and a large file is not copied.
        return document
    encoding = given if is_load else None
    try:
        encoding = encoding or _detect(content, [given] if given else CODE_PAGES)
        text = content.decode(encoding).lstrip("\ufeff")
    except (LookupError, ValueError) as error:
        if not given:
            raise NotReadings(
                Message(
                    "{path} is not CSV, Excel or Parquet, or else needs {data.encoding}.", path=source.path
                )
            ) from None
        problem = "{path} cannot be read with {data.encoding:{given}}: {error}."
        raise InputError(Message(problem, path=source.path, given=given, error=error)) from None
    return Document(
        replace(source, encoding=codecs.lookup(encoding).name.removesuffix("-sig")), text.encode()
    )


def _detect(content: bytes, code_pages: list[str]) -> str:
    """Show the library only the lines beyond ASCII, and no digits, which would drown the words."""
    if not content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)):
        spans = (found.span() for found in islice(REST_OF_LINE.finditer(content), MOST_LINES))
        lines = (
            content[max(0, start - 100) : start].rpartition(b"\n")[2] + content[start:stop]
            for start, stop in spans
        )
        content = b"\n".join(dict.fromkeys(line.translate(None, b"0123456789") for line in lines))
    found = chardet.detect(content, include_encodings=UNICODE + code_pages, no_match_encoding=code_pages[0])
    return found["encoding"] or "utf-8"
