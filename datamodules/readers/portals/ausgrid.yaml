# Ausgrid's solar homes. GC is general consumption, CL controlled load, and GG generation.
format_version: 1
tables:
- portal: Ausgrid solar homes
  columns: {Customer: meter, Generator Capacity: unused, Postcode: unused, Consumption Category: channel}
  channels: [GC]
