"""Requests to Open-Meteo: its addresses, the user's key, retries and the rate limit."""

import logging
import os
import re
import time
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar
from urllib.parse import urlsplit

import requests
from requests.adapters import HTTPAdapter
from urllib3.util import Retry

from metercast.datamodules.errors import InputError
from metercast.datamodules.notes import log

URL_VARIABLE, KEY_VARIABLE = "METERCAST_WEATHER_URL", "METERCAST_WEATHER_KEY"
TIMEOUTS = (5, 20)
"""The seconds to wait for a connection, and for each part of a reply."""
RETRIES = Retry(
    total=3,
    read=1,
    backoff_factor=0.5,
    status_forcelist=(429, 500, 502, 503, 504),
    retry_after_max=20,
    raise_on_status=False,
)
FREE_CALLS_A_MINUTE = 600
LONGEST_REASON = 200


@dataclass(frozen=True)
class Endpoint:
    subdomain: str
    path: str


FORECAST = Endpoint("api", "/v1/forecast")
ARCHIVE = Endpoint("archive-api", "/v1/archive")
PREVIOUS_RUNS = Endpoint("previous-runs-api", "/v1/forecast")
GEOCODING = Endpoint("geocoding-api", "/v1/search")


class ServiceError(Exception):
    """The weather service gave no usable answer. The text is a clause that follows "the weather service"."""


class WeatherService:
    """One run's connection. Once an endpoint has failed it is not asked again, so that an outage is brief."""

    _free_calls: ClassVar[deque[tuple[float, float]]] = deque()
    """The time and the cost of this process's calls to the free service in the last minute."""

    def __init__(self) -> None:
        self._server = os.environ.get(URL_VARIABLE, "").strip().rstrip("/")
        self._key = os.environ.get(KEY_VARIABLE, "").strip()
        self._failures: dict[Endpoint, str] = {}
        if self._server and not re.match(r"https?://[^/?#]", self._server):
            raise InputError(f"{URL_VARIABLE} must be an address such as http://localhost:8080.")

    @property
    def has_key(self) -> bool:
        return bool(self._key)

    def url(self, endpoint: Endpoint) -> str:
        public = f"https://{'customer-' if self._key else ''}{endpoint.subdomain}.open-meteo.com"
        return (self._server or public) + endpoint.path

    def get(self, endpoint: Endpoint, query: Mapping[str, str | int], cost: float = 1) -> Any:
        """Return the reply's JSON. `cost` is the number of calls that the service counts for the request."""
        if endpoint not in self._failures:
            if not self._server and not self._key:
                self._wait_for_allowance(cost)
            try:
                return self._request(endpoint, query)
            except ServiceError as error:
                self._failures[endpoint] = str(error)
        raise ServiceError(self._failures[endpoint])

    def _request(self, endpoint: Endpoint, query: Mapping[str, str | int]) -> Any:
        url, params = self.url(endpoint), {**query, **({"apikey": self._key} if self._key else {})}
        with requests.Session() as session:
            session.mount(url, HTTPAdapter(max_retries=RETRIES))
            try:
                # A redirect would hand the key to a server that the user did not name.
                reply = session.get(url, params=params, timeout=TIMEOUTS, allow_redirects=False)
            except requests.RequestException:
                # The error's own text holds the key.
                raise ServiceError(f"at {urlsplit(url).hostname} could not be reached") from None
        try:
            content = reply.json()
        except ValueError:
            content = None
        if reply.status_code != requests.codes.ok:
            reason = str(content.get("reason", "")) if isinstance(content, dict) else ""
            reason = (reason.replace(self._key, "***") if self._key else reason)[:LONGEST_REASON]
            raise ServiceError(f"answered {reply.status_code}" + (f" ({reason})" if reason else ""))
        if not isinstance(content, dict | list):
            raise ServiceError("sent a reply that is not JSON")
        return content

    def _wait_for_allowance(self, cost: float) -> None:
        calls = self._free_calls
        while calls and sum(spent for _, spent in calls) + cost > FREE_CALLS_A_MINUTE:
            if (seconds := calls.popleft()[0] + 60 - time.monotonic()) > 0:
                log.info(f"Waiting {seconds:.0f} s for the free weather service's limit")
                time.sleep(seconds)
        calls.append((time.monotonic(), cost))


def _hide_key(record: logging.LogRecord) -> bool:
    if "apikey=" in (text := record.getMessage()):
        record.msg, record.args = re.sub(r"apikey=[^&\s'\"]*", "apikey=***", text), ()
    return True


# urllib3 logs the address of each request and of each retry.
for _logger in ("urllib3.connectionpool", "urllib3.connection", "urllib3.util.retry"):
    logging.getLogger(_logger).addFilter(_hide_key)
