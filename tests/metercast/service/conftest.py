import socket
import threading
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest
import uvicorn
from starlette.testclient import TestClient

import metercast as library
from metercast.datamodules.notes import command_line
from metercast.service.app import create_app
from metercast.service.current_model import CurrentModel
from metercast.service.guards import Limits
from metercast.storage.archive import Archive


def app_of(checkpoint, archive=None, token=None, limits=None, **given):
    model = CurrentModel(lambda: library.load(checkpoint)._predictor, Path(checkpoint))
    return create_app(model, given, archive and Archive(archive), token, limits or Limits())


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def client():
    """Makes clients of a service in this process, which words its messages as the command does."""
    with ExitStack() as stack:
        stack.enter_context(command_line())
        yield lambda *args, **more: stack.enter_context(TestClient(app_of(*args, **more), "http://localhost"))


@contextmanager
def listening(app):
    server = uvicorn.Server(uvicorn.Config(app, log_level="warning", ws="none"))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        thread = threading.Thread(target=server.run, args=([listener],))
        thread.start()
        try:
            yield f"http://127.0.0.1:{listener.getsockname()[1]}"
        finally:
            server.should_exit = True
            thread.join()


@pytest.fixture
def address():
    """Starts services on loopback, and returns their addresses."""
    with ExitStack() as stack:
        stack.enter_context(command_line())
        yield lambda *args, **more: stack.enter_context(listening(app_of(*args, **more)))
