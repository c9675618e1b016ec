"""Known readings in random combinations of layout, registers, side columns, status and encoding."""

import random

import numpy as np
import pandas as pd
import pytest

from metercast.datamodules.errors import InputError

SEEDS = range(120)
WORDS = [
    {"time": "Timestamp", "meter": "Meter ID", "kind": "Type", "value": "Value", "load": "Consumption",
     "day": "Peak", "night": "Off-peak", "sun": "Solar production", "gas": "Gas", "limit": "Contracted power",
     "status": "Status", "good": "valid", "guess": "estimated", "bad": "invalid", "encoding": "cp1252"},
    {"time": "Zeit", "meter": "Zählpunkt", "kind": "Kanal", "value": "Wert", "load": "Bezug",
     "day": "Bezug HT", "night": "Bezug NT", "sun": "Erzeugung", "gas": "Gasverbrauch", "limit": "Höchstwert",
     "status": "Güte", "good": "W", "guess": "E", "bad": "F", "encoding": "cp1252"},
    # The readers know no word of the next two.
    {"time": "Čas", "meter": "Odběrné místo", "kind": "Profil", "value": "Hodnota", "load": "Odběr",
     "day": "Vysoký", "night": "Nízký", "sun": "Výroba", "gas": "Plyn", "limit": "Jistič",
     "status": "Stav", "good": "platná", "guess": "odhad", "bad": "neznámá", "encoding": "cp1250"},
    {"time": "日時", "meter": "地点", "kind": "種別", "value": "値", "load": "使用量",
     "day": "昼間", "night": "夜間", "sun": "発電量", "gas": "ガス", "limit": "契約",
     "status": "状態", "good": "正常", "guess": "推定", "bad": "欠測", "encoding": "cp932"},
]  # fmt: skip


def write(draw, home):
    """Return an export of the home's load, and the readings in it."""
    words, truth = draw.choice(WORDS), home["load"]
    parts = home.assign(limit=6.9)[draw.choice([["load"], ["day", "night"]])]
    if are_totals := draw.random() < 0.3:
        parts, truth = parts.cumsum().shift(fill_value=0) + draw.choice([0.5, 98_765.432]), truth[:-1]
    sides = draw.sample(["sun", "gas", "limit"], draw.randint(0, 2))
    parts = parts.join(home.assign(limit=6.9)[sides]).round(3)
    parts = parts[draw.sample(list(parts), parts.shape[1])]
    labels = pd.DataFrame(index=parts.index)
    if draw.random() < 0.6:
        labels[words["meter"]] = "643000000000000017"
    if draw.random() < 0.5:
        labels[words["status"]] = draw.choices([words["good"], words["guess"]], [4, 1], k=len(parts))
        if not are_totals and draw.random() < 0.6:
            parts.iloc[-10:], truth = 0, truth[:-10]
            labels.loc[parts.index[-10:], words["status"]] = words["bad"]
    parts, labels = (table.rename_axis(words["time"]) for table in (parts.rename(columns=words), labels))
    dialect = draw.choice([{}, {"sep": ";", "decimal": ","}, {"sep": "\t"}]) | {"float_format": "%.4f"}
    pieces = {name: labels.assign(**{words["value"]: parts[name]}) for name in parts}
    text = {
        "columns": lambda: labels.join(parts).to_csv(**dialect),
        "rows": lambda: (
            pd.concat(pieces, names=[words["kind"], words["time"]]).swaplevel().sort_index().to_csv(**dialect)
        ),
        "blocks": lambda: "\n".join(f"{name}\n{piece.to_csv(**dialect)}" for name, piece in pieces.items()),
    }[draw.choice(["columns", "rows", "blocks"])]()
    return text.encode(draw.choice(["utf-8", "utf-8-sig", "utf-16", words["encoding"]])), truth


@pytest.fixture
def outcome(read, home, warnings_of):
    def judge(seed):
        content, truth = write(random.Random(seed), home)
        try:
            panel = read(content)
        except InputError as refusal:
            return "refused" if "--data." in str(refusal) else f"refused without a flag: {refusal}"
        is_placed = panel.load.shape == (1, len(truth)) and panel.grid.start == truth.index[0]
        if is_placed and np.allclose(panel.load[0], truth, atol=2e-3):
            return "right"
        # A doubt about the letters is no warning of wrong numbers.
        warnings = [note for note in warnings_of(panel) if "--data.encoding" not in note]
        return "warned" if any("--data." in note for note in warnings) else f"misread as {panel.series}"

    return judge


def test_each_is_read_right_warned_of_or_refused_and_most_are_right(outcome):
    outcomes = {seed: outcome(seed) for seed in SEEDS}
    assert {seed: kind for seed, kind in outcomes.items() if kind not in ("right", "warned", "refused")} == {}
    assert list(outcomes.values()).count("right") > 0.7 * len(SEEDS)
