import re
import shlex

import numpy as np
import pandas as pd
import pytest

from metercast.datamodules.errors import InputError
from metercast.datamodules.loading.steps import read_panel
from metercast.datamodules.notes import command_line
from metercast.datamodules.readers.questions import Question
from metercast.datamodules.settings import SourceSettings, convert_setting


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


@pytest.fixture
def suggestions():
    def find(message):
        """Return the settings that a message offers, each as a shell and the flag parser would take it."""
        offered = re.findall(r"--data\.(\w+) ('(?:[^']|'\"'\"')*'|\S+)", message)
        settings = ((name, shlex.split(value)[0]) for name, value in offered)
        return [{name: convert_setting(name, value)} for name, value in settings]

    return find


@pytest.fixture
def answers(read):
    def ask(content, **settings):
        """Return the Panel that each candidate's settings give, by its description."""
        with pytest.raises(Question) as asked:
            read(content, **settings)
        panels = {}
        for candidate in asked.value.candidates:
            answer = {name: convert_setting(name, value) for name, value in candidate.answer.items()}
            panels[candidate.description] = read(content, **settings | answer)
        return panels

    return ask


@pytest.fixture
def notes():
    return lambda panel: {note.kind: str(note) for note in panel.notes}


@pytest.fixture
def home():
    """Six days of one home by the hour, with solar panels, gas, and a day tariff."""
    random, times = np.random.default_rng(0), pd.date_range("2024-05-13", periods=144, freq="h", name="time")
    hour = times.hour.to_numpy()
    load = 0.3 + 0.5 * np.exp(-(((hour - 19) / 3) ** 2)) + 0.3 * random.random(144)
    sun = np.sin((hour.clip(6, 19) - 6) / 13 * np.pi) * (1 + random.random(144))
    home = pd.DataFrame({"load": load, "sun": sun, "gas": 0.2 * random.random(144)}, times).round(3)
    net, is_day = home["load"] - home["sun"], (hour >= 7) & (hour < 22)
    parts = {"day": home["load"] * is_day, "night": home["load"] * ~is_day}
    return home.assign(drawn=net.clip(lower=0), fed=(-net).clip(lower=0), **parts).round(3)
