# The global random forest of Hertel et al.'s building-load paper.
# Stack it on a data set's config. Add --data.folds 5 to score unseen buildings, or --data.strategy local
# for a model per building.
data:
  lookback: 168
  scaler: pooled
model:
  class_path: RandomForest
  init_args:
    trees: 100
    depth: 10
    feature_share: 1.0
    most_windows: null
