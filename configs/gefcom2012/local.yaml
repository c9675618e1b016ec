# ProfileMLP on GEFCom2012: a model per zone, a day ahead, no weather.
# Add --data.path Load_history.csv.
data:
  strategy: local
  country: US
  unit: kW
  horizon: 24
model: ProfileMLP
