# The table that the readers of NEM12 and Green Button XML make.
format_version: 1
tables:
- portal: meter data
  columns: {meter: meter, channel: channel, unit: unit, start: time, end: end, load: open}
