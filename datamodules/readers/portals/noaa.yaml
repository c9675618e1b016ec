# NOAA's station reports. The reader of this format keeps the routine ones.
format_version: 1
tables:
- portal: NOAA Local Climatological Data
  columns: {DATE: time, REPORT_TYPE: unused}
  stamps: start
  file_timezone: standard
- portal: NOAA Integrated Surface Database
  columns: {DATE: time, REPORT_TYPE: unused, TMP: open}
  stamps: start
  file_timezone: UTC
