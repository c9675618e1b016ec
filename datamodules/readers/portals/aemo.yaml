# AEMO's price and demand files keep market time all year.
format_version: 1
tables:
- portal: AEMO price and demand
  columns: {REGION: meter, SETTLEMENTDATE: time, TOTALDEMAND: load, RRP: unused, PERIODTYPE: unused}
  stamps: end
  file_timezone: UTC+10
