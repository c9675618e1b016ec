# The local linear regression of Hertel et al., "Transformer Training Strategies".
# Stack it on a data set's config.
data:
  strategy: local
  lookback: 336
  calendar_features: 9
model: LinearRegression
