# Deutscher Wetterdienst. TMK is a day's mean temperature, and TT_TU an hour's.
format_version: 1
tables:
- portal: DWD daily values
  columns: {STATIONS_ID: meter, MESS_DATUM: time, QN_4: unused, TMK: open}
  covariate_units: {TMK: °C, UPM: "%", RSK: mm, FM: m/s, PM: hPa}
- portal: DWD hourly air temperature
  columns: {STATIONS_ID: meter, MESS_DATUM: time, QN_9: unused, TT_TU: open}
  file_timezone: UTC
  covariate_units: {TT_TU: °C, RF_TU: "%"}
