"""How the files that a command is given combine with those that a checkpoint names."""

from pathlib import Path

from datamodules.readers.documents import find_files
from datamodules.settings import absolute
from experiments.config import Layer
from experiments.terminal import say_notes


def combine_sources(stored: Layer, given: Layer) -> None:
    """Changes both layers, so that `given` can then be stacked on `stored` as usual."""
    if added := given.values.get("data.covariates"):
        new = {absolute(str(path)) for path in added}
        earlier = [path for path in stored.values.get("data.covariates") or () if path not in new]
        gone = [path for path in earlier if not find_files(path)]
        say_notes(f"The checkpoint's covariate file {path} is gone, so the others must do." for path in gone)
        given.values["data.covariates"] = [path for path in earlier if path not in gone] + added
    holidays = stored.values.get("data.holidays")
    if holidays and not find_files(holidays):
        stored.values["data.holidays"] = None  # The checkpoint holds its dates.
    path = given.values.get("data.path")
    if path and Path(str(path)).name != Path(stored.values["data.path"]).name:
        # The period that was cut from the training file says nothing about another.
        stored.values.update({"data.start": None, "data.end": None})
