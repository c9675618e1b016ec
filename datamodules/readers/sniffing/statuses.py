"""Which statuses mark a value as no reading."""

import re
from dataclasses import replace

import numpy as np

from metercast.datamodules.readers.applying.rows import parse_conditions
from metercast.datamodules.readers.parsing import headers, vocabulary
from metercast.datamodules.readers.parsing.numbers import is_numeric, parse_numbers
from metercast.datamodules.readers.parsing.stamps import Stamps
from metercast.datamodules.readers.plan import TablePlan
from metercast.datamodules.readers.questions import Candidate, Question
from metercast.datamodules.readers.table import Table

MOST_STATUSES = 12
NO_DATA = re.compile(r"(?i)no[ _]?(data|read\w*)|not[ _](valid|available|received)")


def with_status_gaps(table: Table, stamps: Stamps, plan: TablePlan) -> TablePlan:
    """Find the statuses that say "no reading", by their name or by standing beside zeros alone."""
    loads, tested = plan.having("load"), {column for column, _ in parse_conditions(table, plan.where)}
    others = [name for name in plan.having("status", "open", "unused") if name not in tested]
    named = [name for name in others if _names_a_status(name)]
    columns = named or [name for name in others if not is_numeric(table, name)]
    if not loads or not (
        columns := [name for name in columns if len(table.distinct(name)[1]) <= MOST_STATUSES]
    ):
        return plan
    plan, gaps = plan.assigning("status", named), list(plan.gaps or ())
    for name in columns:
        own = [load for load in loads if not named or table.beside(load, named) == name]
        if not own:
            continue
        labels, values = table.labels(name), parse_numbers(table, own, plan.decimal or "point", strict=False)
        is_read, is_zero = ~np.isnan(values).all(axis=1), ~np.nan_to_num(values).any(axis=1)
        for label in labels.categories:
            rows, rest = is_read & (labels == label), is_read & (labels != label)
            shows_it = rows.sum() > 2 and is_zero[rows].all() and is_zero[rest].sum() < 0.8 * rest.sum()
            # Zeros at the very end stand for readings that are still to be delivered.
            is_at_the_end = shows_it and stamps.times[rest].max() <= stamps.times[rows].min()
            if (rows.any() and _says_no_reading(label)) or is_at_the_end or (shows_it and named and label):
                plan, gaps = plan.assigning("status", [name]), [*gaps, f"{name}={label}"]
            elif shows_it and is_zero[rest].mean() < 0.5 and label and f"{name}={label}" not in gaps:
                where = plan.where or []
                raise Question(
                    f"All readings of {table.source.path} whose {name} is '{label}' are zero.",
                    [
                        Candidate.giving(
                            "they are true zeros",
                            where=[*where, *(f"{name}={kind}" for kind in labels.categories)],
                        ),
                        Candidate.giving("they are gaps", where=[*where, f"{name}!={label}"]),
                    ],
                )
    return replace(plan, gaps=list(dict.fromkeys(gaps)) or None)


def _names_a_status(name: str) -> bool:
    is_about_others = headers.mentions(name, vocabulary.GENERATION, vocabulary.OTHER_COMMODITY)
    return headers.mentions(name, vocabulary.STATUS) and not is_about_others


def _says_no_reading(label: str) -> bool:
    """Tell "invalid value" from "no error" and "Bad Homburg"."""
    return headers.names_only(NO_DATA.sub("missing", label), vocabulary.NO_READING)
