# The weekly files of the Panama case study are cut at 01:00, on the same clock as its continuous set.
format_version: 1
tables:
- portal: Panama case study
  columns: {datetime: time, week_X-2: unused, week_X-3: unused, week_X-4: unused, MA_X-4: unused, DEMAND: load}
  stamps: start
