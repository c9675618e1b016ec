"""The pages of the morning's review: the overview, the lists, and a page for each meter and group."""

from dataclasses import replace
from functools import cached_property
from urllib.parse import urlencode

import numpy as np
import pandas as pd

from metercast.datamodules.errors import InputError
from metercast.datamodules.messages import Message, count
from metercast.datamodules.panel.timegrid import DAY, HOUR
from metercast.forecasting.periods.power import PowerAndEnergy
from metercast.monitoring.monitor import Review
from metercast.monitoring.report import ALERT_HEADER, ReviewReport
from metercast.reports.drawing import describe_period
from metercast.reports.load_picture import LoadCurves, Peak, load_picture
from metercast.reports.pages import (
    Badge,
    Cell,
    Link,
    Links,
    Page,
    PageElement,
    Section,
    Text,
    Tile,
    Tiles,
)
from metercast.reports.terminal import format_amount, format_day, format_share, format_span, format_time
from metercast.service.issued import RecentForecasts
from metercast.service.lists import Listing, ListQuery, matching
from metercast.service.wording import on_page
from metercast.storage.archive import Archive

DAYS_IN_VIEW = 7
OLD_READINGS = 2 * DAY
MOST_ORIGINS = 14


def now() -> pd.Timestamp:
    return pd.Timestamp.now("UTC")


def series_address(name: str, is_total: bool, path: str = "series", **more: object) -> str:
    return f"{path}?{urlencode({'name': name, **({'kind': 'total'} if is_total else {}), **more})}"


class ArchivePages(ReviewReport):
    """The pages of one Review. What takes long for a large fleet is worked out once."""

    most_alerts = most_meters = most_totals = 10

    def __init__(self, archive: Archive, review: Review) -> None:
        super().__init__(review)
        self._recent = RecentForecasts(archive, review)
        self._units = PowerAndEnergy.of(review.panel.unit, review.panel.grid.resolution)
        if not review.panel.unit and review.panel.grid.resolution != HOUR:
            self._units = replace(self._units, to_energy=np.nan)  # The readings may be power or energy.

    def name(self, name: str, is_total: bool = False) -> Cell:
        return Link(name, series_address(name, is_total))

    def word(self, message: Message) -> str:
        return on_page(message)

    def the_rest(self, kind: str, number: int) -> PageElement:
        address = "meters?show=groups" if kind == "groups" else kind
        return Links([Link(f"All {number:,} {kind}", address)])

    def overview(self) -> Page:
        forecast, *others = self._overview
        return Page(f"The forecast for {self._period(None)}", [self._age(), forecast, *others])

    def series(self, name: str, is_total: bool, days: int = DAYS_IN_VIEW) -> Page:
        row = self._row(name, is_total)
        if self._recent.latest_issue(row):
            days = min(max(days, 1), self._recent.days)
            views = [
                Link(
                    f"{count(number, 'day')} back",
                    series_address(name, is_total, days=number),
                    None,
                    number == days,
                )
                for number in dict.fromkeys((2, DAYS_IN_VIEW, self._recent.days))
            ]
            download = Link("Download this forecast", series_address(name, is_total, "issued.csv"))
            elements = [*self._forecast(row, days), Links([*views, download])]
            forecast = Section(f"The forecast for {self._period(row)}", elements)
        else:
            forecast = Section(
                "The forecast", [Text("It was not forecast in the last weeks.", is_warning=True)]
            )
        if is_total:
            query = ListQuery(group=name)
            alerts = self.alert_elements(
                self._alerts_of(query), Links([Link("All its alerts", query.address("alerts"))])
            )
            members = self._meter_listing.elements(self.find(query), query)
        else:
            alerts, members = self.alert_elements(self.alerts[self.alerts["series"] == name]), []
        groups = [total for total, rows in self._recent.members.items() if row in rows]
        links = [Link(group, series_address(group, True)) for group in self._table["name"][groups]]
        sections = [
            self._age(),
            forecast,
            Section("Alerts", [*self.caveats(), *alerts]),
            Section("Scores", self._scores(row)),
            Section("Its meters", members),
            Section("Its groups", [Links(links)] if links else []),
        ]
        return Page(f"{'The total of ' * is_total}{name}", sections)

    def meter_list(self, query: ListQuery) -> Page:
        filters = self._meter_listing.filters(
            {"": "All", "attention": "Need attention", "groups": "Groups"}, query
        )
        elements = [filters, *self._meter_listing.elements(self.find(query), query)]
        return Page(
            f"The meters of {query.group}" if query.group else "Meters and groups", [Section("", elements)]
        )

    def alert_list(self, query: ListQuery) -> Page:
        columns = dict(zip(ALERT_HEADER, ("series", "-open", "kind", "start", "-end", None), strict=True))
        listing = Listing("alerts", columns, self.alert_row, text_columns=range(len(columns)))
        filters = listing.filters({"": "All", "open": "Open", "ended": "Ended"}, query)
        elements = [*self.caveats(), filters, *listing.elements(self._alerts_of(query), query)]
        return Page(f"The alerts of {query.group}" if query.group else "Alerts", [Section("", elements)])

    def find(self, query: ListQuery) -> pd.DataFrame:
        """Return the meters and groups that a query asks for. Those that need attention come first."""
        table = self._table
        if query.group:
            table = table.loc[self._members(query.group)]
        if query.show in ("attention", "groups"):
            table = table[table["needs_attention" if query.show == "attention" else "is_total"]]
        table = table[matching(table["name"], query.text)]
        return table.sort_values("needs_attention", ascending=False, kind="stable")

    def address_for(self, text: str) -> str:
        """Return where a search leads: to its only match, or else to the list of its matches."""
        if len(found := self.find(query := ListQuery(text))) == 1:
            return series_address(found["name"].iloc[0], found["is_total"].iloc[0])
        return query.address("meters")

    def issued(self, name: str | None, is_total: bool) -> pd.DataFrame:
        """Return the latest issued numbers of the fleet, of a meter, or of a group and its meters."""
        if name is None:
            return self._recent.table(self._recent.current_rows)
        if not self._recent.latest_issue(row := self._row(name, is_total)):
            raise InputError(f"'{name}' was not forecast in the last weeks.")
        return self._recent.table(np.append(row, self._members(name)) if is_total else np.array([row]))

    def origins(self) -> dict[str, str]:
        """Return the latest origins, as the archive labels them and in words."""
        grids = {issue.origin: issue.grid for issue in reversed(self.review.issues)}
        latest = list(grids.values())[:MOST_ORIGINS]
        return {grid.label(0): format_time(grid.times(np.zeros(1, int))[0]) for grid in latest}

    @cached_property
    def _overview(self) -> list[Section]:
        row, table = self._recent.fleet_row, self._table
        links = [Link("Download all issued numbers", "issued.csv")]
        if number := int(table["needs_attention"][~table["is_total"]].sum()):
            links.append(Link(f"Meters that need attention: {number:,}", "meters?show=attention"))
        return [Section("", [*self._forecast(row, DAYS_IN_VIEW), Links(links)]), *self.sections()]

    @cached_property
    def _table(self) -> pd.DataFrame:
        """The lists' figures, with a row for each of the roster's meters and totals."""
        meters, totals = self.review.roster.meters, self.review.roster.totals
        table = pd.DataFrame(
            {"name": meters.index.append(totals), "status": [*meters["status"], *[""] * len(totals)]}
        )
        table["is_total"] = table.index >= len(meters)
        table.loc[~table.index.isin(self._recent.current_rows), "status"] = "not forecast"
        still_open = self.alerts["series"][self.alerts["open"]].value_counts()
        table["alerts"] = table["name"].map(still_open).where(~table["is_total"]).fillna(0).astype(int)
        table["needs_attention"] = ~table["is_total"] & ((table["status"] != "ok") | (table["alerts"] > 0))
        table["energy"] = self._recent.mean_sums() * self._units.to_energy
        scores = self.latest_day.rows if self.latest_day else {"error": np.nan, "usual": np.nan}
        return table.assign(error=scores["error"], usual=scores["usual"])

    @cached_property
    def _meter_listing(self) -> Listing:
        def row(series: pd.Series) -> list[Cell]:
            return [
                self.name(series["name"], series["is_total"]),
                Badge(series["status"] or "group", is_urgent=series["status"] not in ("ok", "")),
                str(series["alerts"] or ""),
                format_amount(series["energy"], self._units.energy_unit),
                format_share(series["error"]),
                format_share(series["usual"]),
            ]

        day = self.latest_day
        columns = {
            "Name": "name",
            "Status": "-status",
            "Open alerts": "-alerts",
            "Forecast energy": "-energy",
            f"Error on {day.date.day} {day.date:%b}" if day else "Error": "-error",
            "On earlier days": "-usual",
        }
        return Listing("meters", columns, row, text_columns=(0, 1))

    def _row(self, name: str, is_total: bool) -> int:
        roster = self.review.roster
        if name not in (names := roster.totals if is_total else roster.meters.index):
            raise InputError(f"The archive has no {'group' if is_total else 'meter'} called '{name}'.")
        return int(names.get_loc(name)) + is_total * len(roster.meters)

    def _members(self, group: str) -> np.ndarray:
        return self._recent.members.get(self._row(group, True), np.zeros(0, int))

    def _alerts_of(self, query: ListQuery) -> pd.DataFrame:
        alerts = self.alerts
        if query.group:
            alerts = alerts[alerts["series"].isin(self._table["name"][self._members(query.group)])]
        if query.show in ("open", "ended"):
            alerts = alerts[alerts["open"] == (query.show == "open")]
        return alerts[matching(alerts["series"] + " " + alerts["kind"], query.text)]

    def _period(self, row: int | None) -> str:
        issue = self._recent.latest_issue(row)
        assert issue
        start, end = issue.grid.times(np.array([0, issue.steps]))
        span, today = format_span(start, end), now().tz_convert(start.tz)
        return {format_day(today): "today, ", format_day(today + DAY): "tomorrow, "}.get(span, "") + span

    def _age(self) -> Section:
        """Warn of a forecast that is over and of old readings, by the service's clock."""
        time, issue = now().tz_localize(None), self.review.issues[-1]
        ages = {
            "The latest forecast ended": time - issue.end,
            "The readings end": time - self.review.panel.end,
        }
        limits = (DAY, OLD_READINGS)
        sentences = [
            f"{what} {count(age // DAY, 'day')} ago."
            for (what, age), limit in zip(ages.items(), limits, strict=True)
            if age >= limit
        ]
        return Section(
            "",
            [Text(" ".join([*sentences, "Nothing since then was checked."]), is_warning=True)]
            if sentences
            else [],
        )

    def _forecast(self, row: int | None, days: int) -> list[PageElement]:
        """Show the latest forecast of a row, or of the sum of the meters, after some days of readings."""
        issue, units, table = self._recent.latest_issue(row), self._units, self._table
        assert issue
        origin, last = issue.grid.times(np.array([0, issue.steps - 1]))
        curves = self._recent.curves(row)[origin - days * DAY : last]
        energy = curves["mean"][origin:].sum(min_count=1) * units.to_energy
        curves = LoadCurves(curves * units.to_power, units.power_unit, origin)
        tiles = [
            Tile(
                "Energy",
                format_amount(energy, units.energy_unit),
                "over the whole forecast" if np.isfinite(units.to_energy) else "the readings have no unit",
            )
        ]
        if len(ahead := curves.table[origin:].dropna(subset="forecast")):
            top = ahead.loc[ahead["forecast"].idxmax()]
            curves = replace(curves, peak=Peak(top.name, top["forecast"], top["low"], top["high"]))
            interval = f"; interval {format_amount(top['low'])} to {format_amount(top['high'])}" * bool(
                np.isfinite(top["low"])
            )
            tiles.append(
                Tile(
                    "Peak of the curve",
                    format_amount(top["forecast"], units.power_unit),
                    format_time(top.name) + interval,
                )
            )
        if row is None or table["is_total"][row]:
            status = table["status"][~table["is_total"] if row is None else self._recent.members[row]]
            others = ", ".join(
                f"{number:,} {name}" for name, number in status[status != "ok"].value_counts().items()
            )
            tiles.append(
                Tile("Meters whose forecast is ok", f"{(status == 'ok').sum():,} of {len(status):,}", others)
            )
        else:
            tiles.append(Tile("Status", table["status"][row], "of this forecast"))
        what = (
            "The sum of the meters"
            if row is None
            else f"{'The total of ' * bool(table['is_total'][row])}{table['name'][row]}"
        )
        return [Tiles(tiles), load_picture(curves, f"{what}, as issued by {issue.model}.")]

    def _scores(self, row: int) -> list[PageElement]:
        card, day, series = self.review.card, self.latest_day, self._table.loc[row]
        if not card or not day:
            return [Text("The readings do not reach any forecast yet.")]
        scores = (card.per_total if series["is_total"] else card.per_series).loc[series["name"]]
        period, unit = describe_period(card.days[0], card.days[-1]), card.panel.unit
        of_week = f"{period}; repeating last week: {format_amount(scores['mae_of_week'], unit)}"
        tiles = [
            Tile(
                f"Error on {'part of ' * (not day.is_whole)}{day.date.day} {day.date:%b}",
                format_share(series["error"]),
                f"of its load; on earlier days: {format_share(series['usual'])}",
            ),
            Tile("Mean error", format_amount(scores["mae"], unit), of_week),
            Tile("Bias", format_amount(scores["bias"], unit), f"{period}; the forecast less the reading"),
            Tile(
                "Within the interval",
                format_share(scores["coverage"]),
                f"{period}; of {scores['points']:,.0f} readings",
            ),
        ]
        return [Tiles(tiles)]
