"""What `inspect` says of a Panel, as plain values and as text."""

import textwrap
from dataclasses import asdict
from typing import Any

import numpy as np
import yaml

from metercast.datamodules.errors import list_names
from metercast.datamodules.panel.panel import Covariate, Panel
from metercast.datamodules.panel.timegrid import MINUTE
from metercast.datamodules.readers.plan import ReadPlan
from metercast.datamodules.screening.quality import Quality, describe_kept_faults
from metercast.reports.terminal import describe_panel, format_figure, format_table

MOST_METERS_LISTED = 40
MOST_PLANS_SHOWN = 3


def facts(panel: Panel, qualities: list[Quality]) -> dict[str, Any]:
    minutes = panel.grid.resolution / MINUTE
    return {
        "series": list(panel.series),
        "start": panel.grid.label(0),
        "end": panel.grid.label(panel.steps - 1),
        "steps": panel.steps,
        "resolution_minutes": int(minutes) if minutes.is_integer() else minutes,
        "timezone": panel.grid.timezone,
        "unit": panel.unit,
        "observed": int(panel.observed.sum()),
        "covariates": [covariate.name for covariate in panel.covariates],
        "repairs": [str(note) for note in panel.notes],
        "warnings": [str(note) for note in panel.notes if note.level == "warning"],
        "columns": [{"name": name, "role": role} for name, role in panel.columns],
        "synthetic": panel.synthetic,
        "sources": list(panel.sources),
        "plan": panel.plan,
        "doubts": [str(note) for note in describe_kept_faults(panel)],
        "quality": {
            name: {**asdict(quality), **dict(zip(("first", "last"), _span(panel, quality), strict=True))}
            for name, quality in zip(panel.series, qualities, strict=True)
        },
    }


def description(panel: Panel, qualities: list[Quality]) -> str:
    repairs = [note for note in panel.notes if note.level != "warning"]
    lines = [
        describe_panel(panel),
        *(f"Read as:    {source}" for source in panel.sources),
        *_columns(panel),
        *_plan(panel),
        f"Observed:   {panel.observed.sum():,} values ({panel.observed.mean():.1%})",
        f"Unit:       {panel.unit or 'unknown (set it with --data.unit)'}",
        f"Time zone:  {panel.grid.timezone or 'none: plain clock time'}",
        f"Covariates: {', '.join(map(_covariate, panel.covariates)) or 'none'}",
        f"Repairs:    {len(repairs) or 'none'}",
        *(f"  {repair}" for repair in repairs),
        *(f"Check:      {fault}" for fault in describe_kept_faults(panel)),
    ]
    flat = sum(quality.flat_steps for quality in qualities)
    spikes = sum(quality.spikes for quality in qualities)
    if faults := ",".join(name for name, count in (("flat_lines", flat), ("spikes", spikes)) if count):
        lines.append(
            f"Check:      Readings on flat lines: {flat:,}. Spikes: {spikes:,}. They are kept here, but fit "
            f"and test leave out unusual flat lines. --data.mask '[{faults}]' makes all of them gaps."
        )
    return "\n".join([*lines, "", _meter_table(panel, qualities)])


def _columns(panel: Panel) -> list[str]:
    """Say what each column was taken for, a line for each role."""
    by_role: dict[str, list[str]] = {}
    for name, role in panel.columns:
        by_role.setdefault(role, []).append(repr(name))
    lines = [f"  {role}: {list_names(names, MOST_METERS_LISTED)}" for role, names in by_role.items()]
    return ["Columns:", *lines] if lines else []


def _plan(panel: Panel) -> list[str]:
    """Show the plan of the first tables, without the roles that the lines on columns have given."""
    plan = ReadPlan.from_plain(panel.plan)
    lines = []
    for table in (*plan.tables[:MOST_PLANS_SHOWN], *plan.covariates[:MOST_PLANS_SHOWN]):
        fields = {name: value for name, value in table.to_plain().items() if name != "columns"}
        lines.append(
            textwrap.shorten(
                yaml.safe_dump(fields, default_flow_style=True, allow_unicode=True, sort_keys=False)[1:-2],
                400,
            )
        )
    return [f"Plan:       {line}" for line in lines]


def _covariate(covariate: Covariate) -> str:
    kind = "future" if covariate.taken_as_known else "future, as issued" if covariate.known_ahead else "past"
    return f"{covariate.name} ({kind}{', per meter' if covariate.per_series else ''})"


def _span(panel: Panel, quality: Quality) -> list[str | None]:
    return [None if step is None else panel.grid.label(step) for step in (quality.first, quality.last)]


def _meter_table(panel: Panel, qualities: list[Quality]) -> str:
    """Tabulate the meters: of a large fleet, those with the most faults and all empty or constant ones."""
    faults = [quality.missing + quality.flat_steps + quality.spikes for quality in qualities]
    worst = set(np.argsort(np.negative(faults), kind="stable")[:MOST_METERS_LISTED].tolist())
    header = ["meter", "observed", "first", "last", "gaps", "missing", "flat", "spikes", "min", "mean", "max"]
    table = [[*header, ""]]
    for row, (name, quality) in enumerate(zip(panel.series, qualities, strict=True)):
        values = panel.load[row, panel.observed[row]].astype(np.float64)
        if not len(values):
            table.append([name, "0", *"-" * 9, "empty"])
        elif (constant := values.min() == values.max()) or row in worst:
            span = [str(time)[:16] for time in _span(panel, quality)]
            counts = map("{:,}".format, (quality.gaps, quality.missing, quality.flat_steps, quality.spikes))
            figures = map(format_figure, (values.min(), values.mean(), values.max()))
            table.append([name, f"{len(values):,}", *span, *counts, *figures, "constant" if constant else ""])
    unlisted = len(panel.series) - len(table) + 1
    rest = f"\n... and {unlisted:,} more with no more faults than these; --json has them all."
    return format_table(table) + (rest if unlisted else "")
