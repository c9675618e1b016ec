"""Known readings in random combinations of layout, registers, side columns, status and encoding."""

import random

import numpy as np
import pandas as pd

from metercast.datamodules.readers.questions import Question

SEEDS = range(90)
WORDS = [
    {"time": "Timestamp", "meter": "Meter ID", "kind": "Type", "value": "Value", "load": "Consumption",
     "day": "Peak", "night": "Off-peak", "sun": "Solar production", "gas": "Gas", "limit": "Contracted power",
     "status": "Status", "good": "valid", "guess": "estimated", "bad": "invalid", "encoding": "cp1252"},
    {"time": "Zeit", "meter": "Zählpunkt", "kind": "Kanal", "value": "Wert", "load": "Bezug",
     "day": "Bezug HT", "night": "Bezug NT", "sun": "Erzeugung", "gas": "Gasverbrauch", "limit": "Höchstwert",
     "status": "Güte", "good": "W", "guess": "E", "bad": "F", "encoding": "cp1252"},
    {"time": "Čas", "meter": "Odběrné místo", "kind": "Profil", "value": "Hodnota", "load": "Odběr",
     "day": "Vysoký", "night": "Nízký", "sun": "Výroba", "gas": "Plyn", "limit": "Jistič",
     "status": "Stav", "good": "platná", "guess": "odhad", "bad": "neznámá", "encoding": "cp1250"},
    {"time": "日時", "meter": "地点", "kind": "種別", "value": "値", "load": "使用量",
     "day": "昼間", "night": "夜間", "sun": "発電量", "gas": "ガス", "limit": "契約",
     "status": "状態", "good": "正常", "guess": "推定", "bad": "欠測", "encoding": "cp932"},
    # The readers know no word of the next two.
    {"time": "Zaman", "meter": "Sayaç", "kind": "Tür", "value": "Değer", "load": "Tüketim",
     "day": "Gündüz", "night": "Gece", "sun": "Üretim", "gas": "Doğalgaz", "limit": "Sözleşme gücü",
     "status": "Durum", "good": "geçerli", "guess": "tahmini", "bad": "eksik", "encoding": "utf-8"},
    {"time": "일시", "meter": "계량기", "kind": "구분", "value": "값", "load": "사용량",
     "day": "주간", "night": "야간", "sun": "발전량", "gas": "가스", "limit": "계약",
     "status": "상태", "good": "정상", "guess": "추정", "bad": "결측", "encoding": "utf-8"},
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


def outcome(read, seed, home):
    """Return "right", or "asked" if a candidate is right, or else what went wrong."""
    content, truth = write(random.Random(seed), home)

    def is_right(panel):
        is_placed = panel.load.shape == (1, len(truth)) and panel.grid.start == truth.index[0]
        return is_placed and np.allclose(panel.load[0], truth, atol=2e-3)

    try:
        return "right" if is_right(panel := read(content)) else f"misread as {panel.series}"
    except Question as question:
        answers = (read(content, **candidate.answer) for candidate in question.candidates)
        return "asked" if any(map(is_right, answers)) else f"no candidate is right: {question}"


def test_none_is_read_wrongly_and_few_are_asked_about(read, home):
    outcomes = {seed: outcome(read, seed, home) for seed in SEEDS}
    assert {seed: kind for seed, kind in outcomes.items() if kind not in ("right", "asked")} == {}
    assert list(outcomes.values()).count("asked") <= 0.2 * len(SEEDS)
