# ProfileMLP on GEFCom2012: one model that sees all zones at once, a day ahead, no weather.
# Add --data.path Load_history.csv.
data:
  strategy: multivariate
  country: US
  unit: kW
  horizon: 24
model: ProfileMLP
