# What each invented fixture must give: its first series, that series' first step, and the sum of its values.
# A weather file is read beside a load in the zone that is named here.
aemo: {series: XYZ1, first: "2031-01-15T10:00:00+10:00", sum: 204}
ausgrid: {series: "901", first: "2031-07-15T00:00:00", sum: 48}
dwd: {series: TT_TU, first: "2031-07-15T02:00:00+02:00", sum: 28.5, weather_in: Europe/Berlin}
home-assistant: {series: sensor.shed, first: "2031-01-15T10:00:00+00:00", sum: 300}
ieso: {series: Market Demand, first: "2031-07-15T00:00:00-05:00", sum: 241}
meter-formats: {series: A, first: "2031-01-15T10:00:00", sum: 4}
noaa: {series: HourlyDryBulbTemperature, first: "2031-07-15T01:00:00-04:00", sum: 123, weather_in: America/New_York}
panama: {series: DEMAND, first: "2031-01-15T01:00:00", sum: 264}
