# The global linear regression of Hertel et al.'s building-load paper.
# Stack it on a data set's config. Add --data.folds 5 to score unseen buildings, or --data.strategy local
# for a model per building.
data:
  lookback: 168
  scaler: pooled
model: LinearRegression
