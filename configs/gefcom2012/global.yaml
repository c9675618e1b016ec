# The default model on GEFCom2012: one model for all 20 zones, a day ahead, no weather.
# Add --data.path Load_history.csv.
data:
  strategy: global
  country: US
  unit: kW
  horizon: 24
