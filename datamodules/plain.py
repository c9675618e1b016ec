"""Dataclasses and arrays as the tensors and plain values that a checkpoint may hold, and back."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from itertools import repeat
from types import UnionType
from typing import Any, get_args, get_origin

import numpy as np
import pandas as pd
import torch


def to_plain(value: Any) -> Any:
    if is_dataclass(value):
        return {entry.name: to_plain(getattr(value, entry.name)) for entry in fields(value)}
    if isinstance(value, Mapping):
        return {name: to_plain(entry) for name, entry in value.items()}
    if isinstance(value, tuple | list):
        return [entry if isinstance(entry, str | int) else to_plain(entry) for entry in value]
    if isinstance(value, np.ndarray):
        return torch.tensor(value)
    return value.isoformat() if isinstance(value, pd.Timedelta) else value


def from_plain(kind: Any, plain: Any) -> Any:
    """Rebuild a value of the type `kind`, by the annotations of its fields."""
    origin, inner = get_origin(kind), get_args(kind)
    if origin is UnionType:
        return None if plain is None else from_plain(inner[0], plain)
    if origin is tuple:
        return tuple(map(from_plain, repeat(inner[0]) if inner[-1] is ... else inner, plain))
    if origin in (dict, Mapping):
        return {name: from_plain(inner[1], entry) for name, entry in plain.items()}
    if kind is np.ndarray:
        return np.asarray(plain)
    if isinstance(kind, type) and is_dataclass(kind):
        stored = (entry for entry in fields(kind) if entry.name in plain)  # The others keep their defaults.
        return kind(**{entry.name: from_plain(entry.type, plain[entry.name]) for entry in stored})
    return pd.Timedelta(plain) if kind is pd.Timedelta else plain
