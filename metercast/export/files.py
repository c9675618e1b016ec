"""The three files of an export: the model, the description of its inputs, and an example."""

import json
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from metercast.export.exporting import Exported
from metercast.storage.files import read_json, replacing
from metercast.storage.side_files import SideFiles


def files_beside(model: Path, inputs: Sequence[str]) -> SideFiles:
    paths = {"description": Path(f"{model}.json"), "example": Path(f"{model}.example.npz")}

    def looks_written(_: str) -> bool:
        try:
            return {"format_version", "serves_other_meters"} <= set(read_json(paths["description"]))
        except (OSError, ValueError, TypeError):
            return False

    return SideFiles(model, paths, inputs, looks_written)


def write_export(exported: Exported, files: SideFiles) -> None:
    with files.updating(files.paths), ExitStack() as stack:
        # Each is begun when it is written, so that an error names the right one. They appear together.
        drafts = (stack.enter_context(replacing(path)) for path in (files.output, *files.paths.values()))
        next(drafts).write_bytes(exported.content)
        next(drafts).write_text(json.dumps(exported.description, indent=2) + "\n", encoding="utf-8")
        with next(drafts).open("wb") as file:
            np.savez(file, allow_pickle=False, **exported.example)
