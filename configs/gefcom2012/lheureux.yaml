# GEFCom2012 prepared as in L'Heureux et al.: a model per zone, no weather, the last 20% as the test part.
# Add --data.path Load_history.csv.
data:
  strategy: local
  unit: kW
  split: [0.7, 0.1, 0.2]
  horizon: 24
