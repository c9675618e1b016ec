# The Electricity benchmark (321 clients), prepared as in Hertel et al., "Transformer Training Strategies".
# Add --data.path electricity.csv, whose dates are invented, or electricity.txt, which has none.
# The paper scores with --data.lookback_within_part true.
data:
  first_timestamp: 2012-01-01T00:00
  unit: kW
  resolution: 1h
  country: PT
  split: [0.7, 0.1, 0.2]
  horizon: 24
