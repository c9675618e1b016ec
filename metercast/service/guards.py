"""What stands before every route: the token, the limits, and the counts for /metrics."""

import base64
import hmac
import ipaddress
import re
import time
from dataclasses import dataclass

import anyio
from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector
from starlette.datastructures import MutableHeaders
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Receive, Scope, Send
from starlette.types import Message as Event

from metercast.datamodules.messages import Message, as_flag
from metercast.service.wording import on_page

TOKEN_VARIABLE = "METERCAST_TOKEN"
SECONDS_FOR_AN_UPLOAD = 300
UNPACKED_PER_UPLOADED = 8
SECONDS_BUCKETS = (0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 120, 300)
LIGHT_PATHS = ("/health", "/metrics", "/openapi.json", "/static/")
"""These are answered however busy the service is."""
HOST = re.compile(r"(?:\[(?P<ipv6>[\da-f:.]+)]|(?P<name>[\w.]+))(?::\d{1,5})?", re.ASCII | re.IGNORECASE)
PROXY_HEADER = re.compile(r"forwarded|via|x-forwarded-.*|x-original-.*|.*-(real|client|connecting)-ip")
HEADERS = {
    # A page holds its style and its charts, as a report does.
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:",
    "X-Content-Type-Options": "nosniff",
}


@dataclass(frozen=True)
class Limits:
    upload_mb: int = 64
    requests: int = 32
    """The forecasts and pages that may be at work or wait for their turn."""
    allow_weather: bool = False
    """Whether a request may make the service fetch the weather of a place."""

    @property
    def unpacked_bytes(self) -> int:
        """What the compressed files of one request may unpack to."""
        return UNPACKED_PER_UPLOADED * self.upload_mb * 2**20


class Metrics:
    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self.requests = Counter(
            "metercast_requests", "Requests answered.", ["route", "status"], registry=registry
        )
        self.seconds = Histogram(
            "metercast_request_seconds",
            "Time to answer.",
            ["route"],
            registry=registry,
            buckets=SECONDS_BUCKETS,
        )
        self.at_work = Gauge(
            "metercast_requests_at_work", "Requests that count against the limit.", registry=registry
        )
        self.meters = Counter("metercast_meters_forecast", "Meters forecast.", ["status"], registry=registry)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def is_local(request: Request) -> bool:
    """Tell whether a request names this machine, and shows no sign of having passed a proxy.

    Under any other name, a web page could lead a browser to loopback and read the archive. The header is read
    here because `request.url` puts the server's own address in the place of a name that it cannot parse.
    """
    host = HOST.fullmatch(", ".join(request.headers.getlist("host")))
    # Unless it is told otherwise, nginx adds no header, but forwards in HTTP/1.0.
    is_forwarded = request.scope["http_version"] == "1.0" or any(map(PROXY_HEADER.fullmatch, request.headers))
    return bool(host and is_loopback(host["ipv6"] or host["name"]) and not is_forwarded)


class Guards:
    """ASGI middleware. It refuses a request before any of its body is read."""

    def __init__(self, app: ASGIApp, token: str | None, limits: Limits, metrics: Metrics) -> None:
        self._app, self._token, self._limits, self._metrics, self._at_work = app, token, limits, metrics, 0
        metrics.at_work.set_function(lambda: self._at_work)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        request, started, status = Request(scope), time.perf_counter(), 500
        path = scope["path"]
        is_work = request.method == "POST" or not path.startswith(LIGHT_PATHS)

        async def send_with_headers(message: Event) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                MutableHeaders(scope=message).update(HEADERS)
            await send(message)

        refusal = self._refusal(request, is_work)
        counts = int(is_work and not refusal)
        self._at_work += counts
        try:
            await (refusal or self._app)(scope, self._within_limits(receive, path), send_with_headers)
        finally:
            self._at_work -= counts
            # A label is never the client's own text, of which there is no end.
            route = path if any(route.path == path for route in request.app.routes) else "other"
            self._metrics.requests.labels(route, status).inc()
            self._metrics.seconds.labels(route).observe(time.perf_counter() - started)

    def _refusal(self, request: Request, is_work: bool) -> JSONResponse | None:
        if self._token and request.scope["path"] != "/health" and not self._has_token(request):
            detail = "Give the token as `Authorization: Bearer TOKEN`, or in a browser as the password."
            return JSONResponse({"detail": detail}, 401, {"WWW-Authenticate": 'Basic realm="metercast"'})
        if not self._token and not is_local(request):
            detail = (
                "Without a token, the service answers only requests for localhost that pass no proxy. "
                f"Start it with {TOKEN_VARIABLE} set."
            )
            return JSONResponse({"detail": detail}, 403)
        if int(request.headers.get("content-length", 0)) > self._limits.upload_mb * 2**20:
            return JSONResponse({"detail": self._too_large(request.scope["path"])}, 413)
        if is_work and self._at_work >= self._limits.requests:
            detail = (
                f"The service is at its limit of {self._limits.requests} requests at once. Try again shortly."
            )
            return JSONResponse({"detail": detail}, 503, {"Retry-After": "1"})
        return None

    def _has_token(self, request: Request) -> bool:
        scheme, _, text = request.headers.get("authorization", "").partition(" ")
        try:
            given = (
                base64.b64decode(text).partition(b":")[2]
                if scheme.lower() == "basic"
                else text.encode("latin-1")
            )
        except ValueError:
            return False
        return hmac.compare_digest(given, str(self._token).encode())

    def _too_large(self, path: str) -> str:
        message = Message(
            "The request is beyond the limit of {limit} MB. Send fewer meters or weeks, or start the service "
            "with a higher {option.max_upload_mb}.",
            limit=self._limits.upload_mb,
        )
        return on_page(message) if path.startswith("/pages/") else message.worded(as_flag)

    def _within_limits(self, receive: Receive, path: str) -> Receive:
        """A body that does not state its size is counted, and one that stalls gives up its place."""
        size, deadline = 0, anyio.current_time() + SECONDS_FOR_AN_UPLOAD

        async def counting() -> Event:
            nonlocal size
            with anyio.CancelScope(deadline=deadline):
                message = await receive()
                size += len(message.get("body", b""))
                if size > self._limits.upload_mb * 2**20:
                    raise HTTPException(413, self._too_large(path))
                return message
            raise HTTPException(
                408, f"The upload took over {SECONDS_FOR_AN_UPLOAD} seconds. Send a smaller one."
            )

        return counting
