# Ontario's IESO keeps Eastern Standard Time all year.
format_version: 1
tables:
- portal: IESO hourly demand
  columns: {Date: time, Hour: interval, Market Demand: load, Ontario Demand: load}
  file_timezone: UTC-5
