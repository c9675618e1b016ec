"""A stand-in for Open-Meteo on loopback, with its parameters, errors, limits and late archive."""

import json
import re
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

import numpy as np
import pandas as pd

DAY = pd.Timedelta(days=1)
FIELDS = ("name", "latitude", "longitude", "timezone", "country_code", "country", "admin1", "population")
TOWNS = [
    dict(zip(FIELDS, town, strict=True))
    for town in (
        ("Lyon", 45.74846, 4.84671, "Europe/Paris", "FR", "France", "Auvergne-Rhône-Alpes", 522_969),
        ("Lyon", 44.1, 1.2, "Europe/Paris", "FR", "France", "Occitanie", 40),
        ("Lyons-la-Forêt", 49.4, 1.48, "Europe/Paris", "FR", "France", "Normandy", 790),
        ("Lyon", 34.21789, -90.54204, "America/Chicago", "US", "United States", "Mississippi", 330),
        ("Augsburg", 48.37154, 10.89851, "Europe/Berlin", "DE", "Germany", "Bavaria", 259_196),
        ("Springfield", 37.21533, -93.29824, "America/Chicago", "US", "United States", "Missouri", 169_176),
        ("Springfield", 39.80172, -89.64371, "America/Chicago", "US", "United States", "Illinois", 114_394),
        ("Melbourne", -37.814, 144.96332, "Australia/Melbourne", "AU", "Australia", "Victoria", 4_917_750),
    )
]
FORECAST_ERROR = 0.5
"""Past forecasts are too high by this much for each day of their lead."""


def today():
    return pd.Timestamp.now("UTC").normalize()


def true_weather(variable, times, latitude, longitude):
    """Return invented weather at these instants, with warm and cold spells."""
    days = times.as_unit("s").asi8 / 86_400
    sun = np.cos(2 * np.pi * (days + longitude / 360 - 0.5))
    spells = 4 * np.sin(days / 1.7 + latitude) + 3 * np.sin(days / 0.73 + longitude)
    return {
        "temperature_2m": 8 + spells + 3 * np.cos(2 * np.pi * (days + longitude / 360 - 0.6)),
        "relative_humidity_2m": 65 - 2 * spells - 10 * sun,
        "shortwave_radiation": (500 + 20 * spells) * sun.clip(0),
        "wind_speed_10m": 4 + np.sin(days / 0.9),
    }[variable]


class Refusal(Exception):
    pass


class StandIn(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.requests = []
        """The path and the query of each request."""
        self.faults = []
        """What the next requests get in place of an answer: a status, "drop", or the bytes of a reply."""
        self.lasting_fault = None
        self.holes = lambda times: np.zeros(len(times), bool)
        self.weather = true_weather

    @contextmanager
    def running(self):
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()
        with self:
            try:
                yield self
            finally:
                self.shutdown()

    def answer(self, path, query):
        if path == "/v1/search":
            found = [town for town in TOWNS if town["name"].lower().startswith(query["name"].lower())]
            found = [town for town in found if query.get("countryCode") in (None, town["country_code"])]
            return {"results": found[: int(query.get("count", 10))]} if found else {}
        latitudes, longitudes = ([*map(float, query[name].split(","))] for name in ("latitude", "longitude"))
        if len(latitudes) > 1000:
            raise Refusal("Parameter 'latitude' must not exceed 1000 coordinates.")
        times = self._times(path, query)
        places = [self._place(query, times, *place) for place in zip(latitudes, longitudes, strict=True)]
        return places if len(places) > 1 else places[0]

    def _times(self, path, query):
        if "start_date" in query:
            first, last = (pd.Timestamp(query[name], tz="UTC") for name in ("start_date", "end_date"))
        else:
            past, ahead = int(query.get("past_days", 0)), int(query.get("forecast_days", 7))
            if path == "/v1/archive" or past > 92 or ahead > 16:
                raise Refusal("The days are out of range.")
            first, last = today() - past * DAY, today() + (ahead - 1) * DAY
        if first.year < 1940 or last < first or last > today() + (-5 if path == "/v1/archive" else 15) * DAY:
            raise Refusal("Parameter 'end_date' is out of allowed range.")
        return pd.date_range(first, last + DAY, freq="h", inclusive="left")

    def _place(self, query, times, latitude, longitude):
        is_unix = query.get("timeformat") == "unixtime"
        hourly = {"time": (times.as_unit("s").asi8 if is_unix else times.strftime("%Y-%m-%dT%H:%M")).tolist()}
        for key in query["hourly"].split(","):
            variable, lead = re.fullmatch(r"(\w+?)(?:_previous_day([1-7]))?", key).groups()
            is_mean = variable == "shortwave_radiation"
            values = self.weather(variable, times - int(is_mean) * pd.Timedelta("30min"), latitude, longitude)
            values = values * (
                3.6 if variable == "wind_speed_10m" and query.get("wind_speed_unit") != "ms" else 1
            )
            values = values + FORECAST_ERROR * int(lead or 0)
            values[self.holes(times) | (bool(lead) & (times.year < 2024))] = np.nan
            hourly[key] = [None if value != value else value for value in values.round(2).tolist()]
        nearest = min(
            TOWNS, key=lambda town: abs(town["latitude"] - latitude) + abs(town["longitude"] - longitude)
        )
        zone = nearest["timezone"] if query.get("timezone") == "auto" else "GMT"
        return {"latitude": latitude, "longitude": longitude, "timezone": zone, "hourly": hourly}


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        url, server = urlsplit(self.path), self.server
        query = dict(parse_qsl(url.query))
        server.requests.append((url.path, query))
        fault = server.faults.pop(0) if server.faults else server.lasting_fault
        if fault == "drop":
            return
        try:
            status, content = (
                (fault, f"Refused {self.path}") if fault else (200, server.answer(url.path, query))
            )
        except (Refusal, KeyError) as error:
            status, content = 400, str(error)
        body = json.dumps(content if status == 200 else {"error": True, "reason": content}).encode()
        status, body = (200, fault) if isinstance(fault, bytes) else (status, body)
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass
