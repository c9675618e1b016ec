"""The files of agents: the shipped policies, and the agent.pt of either form of `rl-search`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

from metercast.datamodules.errors import InputError, list_names
from metercast.hpo.rl.policy import TuningPolicy
from metercast.lightning_modules.checkpoints import read_tensors
from metercast.storage.files import write_tensors

FORMAT = "metercast agent"
WITH_SHARED_WEIGHTS, LEARNED = 1, 2
"""The versions of the format. The paper's form still writes the first."""
KEYS = {
    WITH_SHARED_WEIGHTS: {"choices", "identity", "agent", "shared_weights", "history"},
    LEARNED: {"policy", "favourite"},
}
SHIPPED = Path(__file__).with_name("policies")
"""It holds a policy for each model that has one, under the model's name."""
StoredAgent: TypeAlias = dict[str, Any]


def write_agent(path: Path, version: int, content: Mapping[str, Any]) -> None:
    write_tensors({"format": FORMAT, "format_version": version, **content}, path)


def read_agent(path: Path, flag: str) -> StoredAgent:
    if not path.is_file():
        raise InputError(f"There is no agent file {path}. Check {flag}.")
    stored: StoredAgent = read_tensors(path, FORMAT, LEARNED, "agent")
    remedy = "Use one that `rl-search` wrote."
    if missing := KEYS[LEARNED if is_learned(stored) else WITH_SHARED_WEIGHTS] - set(stored):
        raise InputError(f"{path} is damaged: it lacks {list_names(missing)}. {remedy}")
    if is_learned(stored):
        try:
            TuningPolicy.from_plain(stored["policy"])
        except (AttributeError, KeyError, RuntimeError, TypeError):
            raise InputError(f"{path} is damaged: its policy is not whole. {remedy}") from None
    return stored


def is_learned(stored: StoredAgent) -> bool:
    return bool(stored["format_version"] == LEARNED)
