"""All that is said of one forecast, for `explain` and for the service's pages."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from metercast.datamodules.errors import InputError, list_names
from metercast.datamodules.messages import Message
from metercast.datamodules.notes import Note, silenced
from metercast.explaining.contributions import OWN_PARTS, USUAL_LEVEL, USUAL_WEEKS, contributions
from metercast.explaining.precedents import PastDays, temperature_response
from metercast.explaining.subject import Subject
from metercast.lightning_modules.forecasts.temperature import temperature_units
from metercast.reports.terminal import format_figure

MOST_COVARIATES_SHOWN = 4
MEANINGS = (
    f"The usual level is that of the last {USUAL_WEEKS} weeks. The weekly pattern is what the model adds "
    "after a usual week, and the recent level what it makes of the real readings instead. A holiday is set "
    "against an ordinary day, and each covariate against its usual value for the time of day."
)
MOST_WARNINGS = 10


@dataclass(frozen=True)
class Explanation:
    subject: Subject
    parts: pd.DataFrame
    """A column per part, and a row per step."""
    past: PastDays
    response: pd.Series | None

    @classmethod
    def of(cls, subject: Subject) -> "Explanation":
        if np.isnan(subject.forecast).any():
            raise InputError(
                f"'{subject.name}' has no readings before the origin, and so no forecast to explain."
            )
        with silenced():
            return cls(subject, contributions(subject), PastDays.of(subject), temperature_response(subject))

    @property
    def unit(self) -> str:
        return self.subject.data.panel.unit or ""

    @property
    def table(self) -> pd.DataFrame:
        """The rows of contributions.csv."""
        rows = self.parts.rename_axis(index="timestamp", columns="part").stack().reset_index(name="value")
        return rows.assign(series=self.subject.name)[["series", "timestamp", "part", "value"]]

    @property
    def shown(self) -> pd.DataFrame:
        """The parts for a picture: several temperatures as one, and the smallest of many covariates too."""
        parts, temperatures = (
            self.parts,
            [name for name in temperature_units(self.subject.data) if name in self.parts],
        )
        if len(temperatures) > 1:
            parts = parts.drop(columns=temperatures).assign(temperatures=parts[temperatures].sum(axis=1))
        ranked = parts.drop(columns=list(OWN_PARTS)).abs().sum().sort_values(ascending=False).index
        if len(rest := ranked[MOST_COVARIATES_SHOWN:]) > 1:
            parts = parts.drop(columns=rest).assign(**{"other covariates": parts[rest].sum(axis=1)})
        return parts.loc[:, parts.any() | (parts.columns == USUAL_LEVEL)]

    @property
    def headline(self) -> str:
        means, mean = self.shown.mean(), self.subject.forecast.mean()
        level, others = means.pop(USUAL_LEVEL), means[means.abs().sort_values(ascending=False).index]
        moves = [
            f"{name} {'+' if value >= 0 else '-'}{self._load(abs(value))}"
            for name, value in others.head(3).items()
        ]
        why = f" On average the largest parts are: {', '.join(moves)}." if moves else ""
        return f"The forecast averages {self._load(mean)}, where the usual level is {self._load(level)}.{why}"

    @property
    def sensitivity(self) -> str | None:
        """A sentence on what a degree does, between the nearest temperatures that the model was asked for."""
        if self.response is None or not (temperature := self.subject.temperature):
            return None
        first_day = self.subject.forecast[: self.past.load.shape[1]].mean()
        at = int(np.argmax(self.response.to_numpy() == first_day))
        near = self.response.iloc[max(0, at - 1) : at + 2]
        slope = (near.iloc[-1] - near.iloc[0]) / (near.index[-1] - near.index[0])
        share = f" ({abs(slope / first_day):.1%})" if first_day else ""
        return (
            f"At {self.response.index[at]:.1f} {temperature.unit}, each degree warmer "
            f"{'adds' if slope >= 0 else 'takes off'} "
            f"{self._load(abs(slope))}{share} on average."
        )

    @property
    def notes(self) -> list[Note]:
        """What was repaired or assumed in the data."""
        return [*self.subject.data.panel.notes, *self.subject.model.notes()]

    @property
    def warnings(self) -> list[Note]:
        """The findings against the meters that the forecast rests on."""
        subject, notes = self.subject, []
        for finding in subject.prediction.findings:
            if meters := tuple(
                subject.data.panel.series[row] for row in np.intersect1d(finding.rows, subject.rows)
            ):
                text = f"{list_names(meters, 5)} ({finding.status}): " + Message.of(finding.reason)
                notes.append(Note("status", text, meters, "warning"))
        return notes[:MOST_WARNINGS]

    def similar_days(self) -> tuple[list[str], list[list[str]], str]:
        """Return the header, the rows and the caption of a table."""
        temperature, unit = self.subject.temperature, f" ({self.unit})" * bool(self.unit)
        header = [
            "Day",
            f"Mean{unit}",
            f"Peak{unit}",
            *([f"Temperature ({temperature.unit})"] if temperature else []),
        ]
        steps, start = self.past.load.shape[1], self.subject.horizon.start
        forecast = self.subject.forecast[:steps]
        days = {
            "The forecast": (
                forecast.mean(),
                forecast.max(),
                np.nanmean(temperature.values[start : start + steps]) if temperature else np.nan,
            )
        }
        days |= {
            f"{day.Index:%a %d %b %Y}": (day.mean, day.peak, day.temperature)
            for day in self.past.most_similar.itertuples()
        }
        rows = [
            [day, format_figure(mean), format_figure(peak), f"{degrees:.1f}"][: len(header)]
            for day, (mean, peak, degrees) in days.items()
        ]
        nearest = "in temperature" if temperature else "to the forecast"
        return header, rows, f"Past days of the same kind, workday or not, that are nearest {nearest}."

    def _load(self, value: float) -> str:
        return f"{format_figure(value)} {self.unit}".strip()
