"""The form for an export: its fields, and how a message or a question leads back to them."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, get_args, get_origin

import pandas as pd

from metercast.datamodules.messages import Message, Setting
from metercast.datamodules.panel.timegrid import iana_names
from metercast.datamodules.readers.questions import Candidate, Question
from metercast.datamodules.settings import SETTINGS as DATA_SETTINGS
from metercast.service.inputs import SETTINGS
from metercast.service.wording import CHOICES, field_of, label_of, on_page

FILE_FIELDS = ("path", "covariates", "meters")
OPTION_HELP = {
    "origin": "The first time to forecast, if not the end of the readings.",
    "day": "The date of the day to forecast, such as 2025-03-14.",
    "what_if": "Change the weather, as in temperature+5.",
}


@dataclass(frozen=True)
class Field:
    name: str
    label: str
    help: str
    choices: Mapping[str, str]
    is_basic: bool
    """Whether it is in sight before the user asks for more settings."""


@dataclass(frozen=True)
class Remedies:
    """What some messages offer: the fields that they name, and a button for each choice that they suggest."""

    fields: list[str]
    buttons: dict[str, dict[str, str]]


@dataclass(frozen=True)
class UploadForm:
    periods: Mapping[str, str]
    """The label of each period that the model can forecast."""
    allows_weather: bool

    @property
    def fields(self) -> list[Field]:
        basic = "location" if self.allows_weather else "timezone"
        names = [basic, *(name for name in SETTINGS if name not in (basic, "location"))]
        settings = {name: DATA_SETTINGS[name] for name in names}
        return [
            *(
                Field(name, label_of(name), setting.metadata["help"], _choices(setting.type), name == basic)
                for name, setting in settings.items()
            ),
            *(Field(name, label_of(name), text, {}, False) for name, text in OPTION_HELP.items()),
        ]

    @property
    def zones(self) -> list[str]:
        return sorted(name for name in iana_names().values() if "/" in name)

    def word(self, message: Message) -> str:
        return on_page(message, {*FILE_FIELDS, *(field.name for field in self.fields)})

    def remedies(self, messages: Iterable[Message]) -> Remedies:
        choices: dict[str, Mapping[str, str]] = {"meters": {}}
        choices |= {field.name: field.choices for field in self.fields}
        named = [
            setting for message in messages for setting in message.settings if field_of(setting) in choices
        ]
        # A single value for a field of free text is mostly an example, and so gets no button.
        suggested = [
            setting
            for setting in named
            if isinstance(setting.value, tuple) or setting.value in choices[str(field_of(setting))]
        ]
        buttons = {self.word(Message.of(setting)): _answer([setting]) for setting in suggested}
        return Remedies([str(field_of(setting)) for setting in named], buttons)

    def question(self, question: Question) -> dict[str, Any]:
        """Return the facts of question.html."""
        choices = [
            {
                "description": choice.description,
                "preview": _preview(choice),
                "answer": _answer(choice.settings),
            }
            for choice in question.candidates
        ]
        return {"reason": self.word(question.reason), "choices": choices}


def _choices(hint: object) -> dict[str, str]:
    if hint in (bool, bool | None):
        return {value: CHOICES[value] for value in ("true", "false")}
    listed = [value for part in get_args(hint) if get_origin(part) is Literal for value in get_args(part)]
    return {value: CHOICES.get(value, value) for value in listed}


def _preview(choice: Candidate) -> list[str]:
    """Return the first readings with their months by name, and then the line on the daily sum."""
    rows = [
        f"{name}, {pd.Timestamp(time):%a %d %b %Y, %H:%M}: {value:g}"
        for name, time, value in choice.first_rows
    ]
    return [*rows, *choice.preview[len(rows) :]]


def _answer(settings: Iterable[Setting]) -> dict[str, str]:
    """Return the text that each setting's field is to hold."""
    return {
        str(field_of(setting)): json.dumps(value, ensure_ascii=False) if isinstance(value, tuple) else value
        for setting in settings
        if (value := setting.value) is not None
    }
