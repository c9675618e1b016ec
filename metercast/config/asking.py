"""Put the readers' questions to a person at a terminal, and run the command again with the answer."""

import shlex
import sys
from collections.abc import Callable
from pathlib import Path

from metercast.datamodules.messages import Setting, as_flag
from metercast.datamodules.notes import printable
from metercast.datamodules.readers.plan import PLAN_SUFFIXES, ReadPlan
from metercast.datamodules.readers.questions import Candidate, Question
from metercast.storage.files import write_text


def run_asking(run: Callable[[list[str]], int], args: list[str]) -> int:
    """Run a command. Without a terminal, a question passes on as the error that it is."""
    while True:
        try:
            return run(args)
        except Question as question:
            if not is_terminal() or not (chosen := _choose(question)):
                raise
            flags = " ".join(map(as_flag, chosen.settings))
            _say(f"Reading with {flags}")
            if chosen.plan:
                _offer_to_save(ReadPlan.from_plain(chosen.plan))
            args = [*args, *shlex.split(flags)]


def is_terminal() -> bool:
    return bool(sys.stdin and sys.stdin.isatty() and sys.stderr.isatty())


def _choose(question: Question) -> Candidate | None:
    _say(str(question))
    numbered = {str(number): candidate for number, candidate in enumerate(question.candidates, start=1)}
    while answer := _ask(f"Which reading is right? Type 1 to {len(numbered)}, or nothing to stop: "):
        if answer in numbered:
            return numbered[answer]
    return None


def _offer_to_save(plan: ReadPlan) -> None:
    while name := _ask("To keep this answer, type a file name such as plan.yaml. Type nothing to go on: "):
        path = Path(name).expanduser()
        if path.exists() or path.suffix.lower() not in PLAN_SUFFIXES or not path.parent.is_dir():
            _say("Choose a new file in a folder that exists, and end its name in .yaml.")
            continue
        write_text(path, plan.to_yaml())
        _say(f"Next time, add {as_flag(Setting('data.plan', name))}")
        return


def _ask(prompt: str) -> str:
    """Ask on standard error, as standard output may hold the command's result."""
    print(prompt, end="", file=sys.stderr, flush=True)
    return sys.stdin.readline().strip()


def _say(text: str) -> None:
    print(printable(text), file=sys.stderr)
