# The default model on the Smart Grid Smart City households, a day ahead.
# Add --data.path homes_hourly.parquet.
data:
  file_timezone: UTC+10
  timezone: Australia/Sydney
  country: AU-NSW
  unit: kWh
  horizon: 24
