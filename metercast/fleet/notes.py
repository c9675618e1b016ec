"""The notes of many pieces, as one for each thing that happened."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import replace

from metercast.datamodules.messages import count
from metercast.datamodules.notes import Note


def merged(by_piece: Iterable[Iterable[Note]]) -> list[Note]:
    """Keep the first piece's note of each kind, and count what other pieces add to it."""
    alike: dict[tuple[str, int], dict[Note, None]] = defaultdict(dict)
    for notes in by_piece:
        seen = Counter[str]()
        for note in notes:
            seen[note.kind] += 1
            alike[note.kind, seen[note.kind]][note] = None
    return [_one(*notes) for notes in alike.values()]


def _one(first: Note, *others: Note) -> Note:
    if not others:
        return first
    if further := tuple(dict.fromkeys(name for note in others for name in note.meters)):
        text = first.message + f" The same goes for {count(len(further), 'further meter')}."
        return replace(first, text=text, meters=first.meters + further)
    return replace(first, text=first.message + f" Other meters have {count(len(others), 'note')} like this.")
