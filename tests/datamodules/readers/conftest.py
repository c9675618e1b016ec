import pytest

from datamodules.errors import InputError
from datamodules.messages import command_line
from datamodules.readers.source import read_panel
from datamodules.settings import SourceSettings


@pytest.fixture(autouse=True)
def messages_name_flags():
    with command_line():
        yield


@pytest.fixture
def save(tmp_path):
    def write(content, name="load.csv"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return str(path)

    return write


@pytest.fixture
def read_path():
    return lambda path, **settings: read_panel(SourceSettings(path=str(path), **settings))


@pytest.fixture
def read(save, read_path):
    return lambda content, **settings: read_path(save(content), **settings)


@pytest.fixture
def refusal(read):
    def message(content, **settings):
        with pytest.raises(InputError) as error:
            read(content, **settings)
        return str(error.value)

    return message
