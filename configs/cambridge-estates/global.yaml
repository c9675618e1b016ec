# The default model on the Cambridge University Estates buildings, a day ahead.
# Add --data.path buildings_2017_2019.parquet.
data:
  file_timezone: UTC
  timezone: Europe/London
  country: GB-ENG
  unit: kWh
  horizon: 24
