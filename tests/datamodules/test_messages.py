import ast
import pickle
import re
from pathlib import Path

from metercast.datamodules.errors import InputError
from metercast.datamodules.messages import Message, Setting, as_argument, as_flag
from metercast.datamodules.notes import Note

ROOT = Path(__file__).parents[2]
BELOW_THE_FRONT_ENDS = ["datamodules", "lightning_modules", "metercast/forecasting", "metercast/monitoring"]


def test_each_front_end_spells_a_setting_its_own_way():
    message = Message("Add {data.unit:kW} or {series}.", series=Setting("data.series", ("a b", "c")))
    assert message.worded(as_flag) == "Add --data.unit kW or --data.series '[a b,c]'."
    assert message.worded(as_argument) == 'Add `unit="kW"` or `series=["a b", "c"]`.'


def test_a_users_text_stays_as_it_is():
    name = "--data.unit {data.unit} {0}"
    assert str(Message("No meter {name}. ", name=name) + name) == f"No meter {name}. {name}"


def test_a_note_and_an_error_keep_their_settings_when_stored():
    note = Note("kind", Message("See {setting}.", setting=Setting("data.where", ("a=b",))), ("m",), "warning")
    assert Note.from_plain(note.to_plain()) == note
    assert pickle.loads(pickle.dumps(InputError(note.text))).message == note.message


def texts_outside_docstrings(path):
    nodes = list(ast.walk(ast.parse(path.read_text())))
    docstrings = {id(node.value) for node in nodes if isinstance(node, ast.Expr)}
    constants = (node for node in nodes if isinstance(node, ast.Constant) and id(node) not in docstrings)
    return [node.value for node in constants if isinstance(node.value, str)]


def test_no_text_below_the_front_ends_spells_a_flag():
    files = (path for folder in BELOW_THE_FRONT_ENDS for path in (ROOT / folder).rglob("*.py"))
    spelled = {
        path.name: flags
        for path in files
        if path.name not in ("parsing.py", "settings.py")  # The parser's own flag, and --help.
        and (flags := re.findall(r"(?<![\w-])--[a-z][\w.]+", " ".join(texts_outside_docstrings(path))))
    }
    assert spelled == {}
