"""`serve`: forecasts over HTTP, and pages for a browser."""

import importlib.util
import logging
import os
import socket
from collections.abc import Sequence
from pathlib import Path

from metercast.config.flags import read_arguments
from metercast.config.lightning_cli import CommandLine, resolve
from metercast.config.options import ServeOptions
from metercast.config.run_config import RunConfig
from metercast.datamodules.addresses import is_database
from metercast.datamodules.errors import InputError
from metercast.datamodules.notes import log
from metercast.datamodules.readers.formats.documents import find_files
from metercast.datamodules.settings import DEMO
from metercast.forecasting.predictor import Predictor
from metercast.storage.archive import Archive
from metercast.training.trainers import device_of, quiet_lightning

NEEDED = ("fastapi", "uvicorn", "python_multipart", "prometheus_client")
SHORTEST_TOKEN = 16


def main(command: str, args: Sequence[str]) -> int:
    layer = read_arguments(command, args)
    command_line = CommandLine(ServeOptions, layer)
    config, options = command_line.run_config, command_line.options
    if not all(map(importlib.util.find_spec, NEEDED)):
        raise InputError(
            "serve needs further packages. Install them with `pip install '.[serve]'` in the checkout."
        )
    import uvicorn

    from metercast.service.app import create_app
    from metercast.service.current_model import CurrentModel
    from metercast.service.guards import Limits

    given, token, archive = (
        layer.section("data"),
        _token(options.host),
        _archive(options, config, layer.section("data")),
    )
    if min(options.max_upload_mb, options.max_requests) < 1:
        raise InputError("--max_upload_mb and --max_requests must be 1 or more.")
    with quiet_lightning():
        device = device_of(config.trainer)
    file = Path(config.ckpt_path) if config.ckpt_path else None
    model = CurrentModel(lambda: Predictor(resolve(command, layer), device), file)
    limits = Limits(options.max_upload_mb, options.max_requests, options.allow_weather)
    app = create_app(model, given, archive, token, limits)
    with _listen(options.host, options.port) as listener:
        host = f"[{options.host}]" if ":" in options.host else options.host
        print(
            f"Serving {model.get().name} at http://{host}:{listener.getsockname()[1]}/ until Ctrl-C",
            flush=True,
        )
        log.setLevel(logging.WARNING)  # Each forecast's progress would fill the log.
        uvicorn.Server(uvicorn.Config(app, log_level="warning", ws="none")).run([listener])
    return 0


def _token(host: str) -> str | None:
    from metercast.service.guards import TOKEN_VARIABLE, is_loopback

    token = os.environ.get(TOKEN_VARIABLE)
    remedy = (
        f"Make one and show it with: export {TOKEN_VARIABLE}=$(openssl rand -hex 16); echo ${TOKEN_VARIABLE}"
    )
    if not token and not is_loopback(host):
        raise InputError(f"--host {host} is open to other machines, and so needs a token. {remedy}")
    if token and len(token) < SHORTEST_TOKEN:
        raise InputError(f"A token of fewer than {SHORTEST_TOKEN} characters could be guessed. {remedy}")
    return token or None


def _archive(options: ServeOptions, config: RunConfig, given: dict[str, object]) -> Archive | None:
    if bool(options.archive) != bool(path := given.get("path")):
        raise InputError(
            "The pages score --archive against the readings of --data.path. Give both, or neither."
        )
    if not options.archive:
        return None
    if path != DEMO and not is_database(path) and not find_files(str(path)):
        raise InputError(f"There is no file {path}. Check --data.path.")
    archive = Archive.at(options.archive)
    archive.check_usable(config.input_files, [])
    return archive


def _listen(host: str, port: int) -> socket.socket:
    if not 0 <= port < 2**16:
        raise InputError(f"--port must be from 0 to 65535, not {port}.")
    try:
        listener = socket.create_server(
            (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET
        )
    except OSError as error:
        reason = str(error.strerror).partition(" (")[0]
        raise InputError(
            f"Cannot listen on {host}:{port}: {reason}. Choose another --port or --host."
        ) from None
    # Connections inherit this. Without it, each answer on a kept-alive one waits 40 ms.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
