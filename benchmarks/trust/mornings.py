"""Replay mornings through the Predictor, on data as they are and with faults."""

from dataclasses import replace

import numpy as np
import pandas as pd

from benchmarks.trust.faults import FAULTS, inject
from metercast.datamodules.panel.panel import Panel
from metercast.datamodules.preparation.splits import Part
from metercast.datamodules.screening.impossible import mask_impossible
from metercast.forecasting.predictor import Prediction, Predictor
from metercast.forecasting.request import ForecastRequest

MOVED = 0.05
MORNINGS_WITH_FAULTS = 40


class Mornings:
    def __init__(self, predictor: Predictor, part: Part) -> None:
        self.predictor = predictor
        self.settings = predictor.settings_for({})
        data = predictor.for_scoring(self.settings, part).windowed_data
        self.panel, self.origins = replace(data.panel, groups={}), data.split.steps(part)[:-24:24]

    def predict(self, panel: Panel, screen: bool = True) -> Prediction:
        settings = replace(self.settings, screen=screen)
        return self.predictor.forecast(ForecastRequest(settings), mask_impossible(panel) if screen else panel)

    def untouched(self) -> dict[str, float]:
        """The shares of meter-days with a suspect finding: all, and those for readings of zero."""
        suspect = zeros = 0
        for origin in self.origins:
            notes = self.predict(self.panel.between(0, origin)).notes.query("status == 'suspect'")
            suspect += notes["series"].nunique()
            zeros += notes["series"][notes["reason"].str.contains("zero")].nunique()
        days = len(self.origins) * len(self.panel.series)
        return {"meter-days": days, "suspect": suspect / days, "suspect for zeros": zeros / days}

    def with_faults(self, random: np.random.Generator) -> pd.DataFrame:
        """A row per injected fault. Each meter that is ok gets one each morning."""
        rows = []
        for origin in random.choice(self.origins, MORNINGS_WITH_FAULTS, replace=False):
            clean = self.panel.between(0, int(origin))
            before, load = self.predict(clean), np.array(clean.load)
            faults = {row: random.choice(list(FAULTS)) for row in np.flatnonzero(before.status == "ok")}
            steps = {row: inject(load[row], fault, random) for row, fault in faults.items()}
            faulty = replace(clean, load=load)
            raw, screened = self.predict(faulty, screen=False), self.predict(faulty)
            moved, still = (_change(each, before) > MOVED for each in (raw, screened))
            for row, fault in faults.items():
                masked = not screened.data.panel.observed[row, steps[row]].any()
                handled = masked or not still[row] or screened.status[row] != "ok"
                span = {"hours": steps[row].stop - steps[row].start, "ago": origin - steps[row].stop}
                rows.append({"fault": fault, **span, "moved": moved[row], "handled": handled})
        return pd.DataFrame(rows)

    def coverage_after(self, hours: int | None) -> float:
        """The coverage for meters that the model has never seen, and that have only so much history."""
        covered, panel = [], replace(self.panel, series=tuple(f"new {name}" for name in self.panel.series))
        for origin in self.origins[::3]:
            known = panel.between(origin - hours if hours else 0, origin)
            prediction = self.predict(known)
            actual, quantiles = panel.load[:, origin : origin + 24], prediction.forecast.quantiles[0].numpy()
            counts = ~np.isnan(actual) & np.isin(prediction.status, ("ok", "short"))[:, None]
            covered.append(((quantiles[..., 0] <= actual) & (actual <= quantiles[..., -1]))[counts])
        return float(np.concatenate(covered).mean())


def _change(prediction: Prediction, clean: Prediction) -> np.ndarray:
    values, reference = prediction.forecast.values[0], clean.forecast.values[0]
    return ((values - reference).abs().sum(dim=-1) / reference.abs().sum(dim=-1)).numpy()
