"""The addresses of databases and buckets, which never carry their secrets inside metercast.

A password or a key is taken out of an address where the user gives it. It is kept in the environment, which
worker processes inherit, and is put back only to connect. So nothing that is stored or printed can hold one.
"""

import json
import os
import re
from urllib.parse import quote, unquote

SECRETS_VARIABLE = "METERCAST_ADDRESSES"
SCHEME = re.compile(r"[a-z][\w+.:-]+:/", re.IGNORECASE)
"""One slash is enough, so that a mistyped address loses its password too."""
BUCKET = re.compile(r"(s3a?://[^/?]*)(.*?)(\?\w+=.*)?", re.DOTALL)
"""The bucket, the key and the options. A question mark alone belongs to a glob."""
LOGIN = re.compile(r"([^/]*://?)([^:/]*):(?!\d+(?:[/?#]|$))([^@]*(?:@[^\s@]*)*)@")
"""It allows for passwords whose @, / or # are not escaped. Digits after the colon are a port."""
SECRET = r"\w*(?:password|passwd|pwd|secret|token|credentials?\w*|(?<!ssl)key)(?:_id)?"
SECRET_OPTION = re.compile(rf"(?<=[?&]){SECRET}=[^&#]*&?", re.IGNORECASE)
ODBC_PASSWORD = re.compile(
    r"(?:pwd|password)(?:=|%3D)(?:(?:\{|%7B).*?(?:\}|%7D)|.*?)(?=;|%3B|&|#|$)", re.IGNORECASE
)


class Label(str):
    """The name of rows that have been fetched. It may read like their address, but leads nowhere."""


def is_address(path: object) -> bool:
    return isinstance(path, str) and not isinstance(path, Label) and bool(SCHEME.match(path))


def is_bucket(path: object) -> bool:
    return is_address(path) and bool(BUCKET.fullmatch(str(path)))


def is_database(path: object) -> bool:
    return is_address(path) and not is_bucket(path)


def without_secrets(text: str) -> str:
    """Return an address without its password or keys, which `with_secrets` remembers. Other text stays."""
    if not is_address(text):
        return text
    public = whole = text
    if login := LOGIN.match(text):
        scheme, user, password, rest = *login.groups(), text[login.end() :]
        whole = f"{scheme}{user}:{quote(unquote(password), safe='')}@{rest}"
        public = scheme + ("" if is_bucket(text) else f"{user}@") + rest
    server, mark, table = public.partition("#") if is_database(public) else (public, "", "")
    if (bare := ODBC_PASSWORD.sub("", SECRET_OPTION.sub("", server))) != server:
        public = bare.rstrip("?&") + mark + table
    if public != text:
        os.environ[SECRETS_VARIABLE] = json.dumps(_remembered() | {server_of(public): server_of(whole)})
    return public


def server_of(address: str) -> str:
    """Return the address without the key in its bucket, or without the table in its database."""
    if bucket := BUCKET.fullmatch(address):
        return bucket[1].replace("s3a://", "s3://") + (bucket[3] or "")
    return address.partition("#")[0]


def with_secrets(address: str) -> str:
    """Return what connects to the server of an address. A password need be given only once for it."""
    server = server_of(address)
    return _remembered().get(server, server)


def _remembered() -> dict[str, str]:
    return dict(json.loads(os.environ.get(SECRETS_VARIABLE, "{}")))
