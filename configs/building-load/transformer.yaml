# The global Transformer of Hertel et al.'s building-load paper, which tries 1 to 3 layers.
# Stack it on a data set's config. Add --data.folds 5 to score unseen buildings, or --data.strategy local
# for a model per building.
data:
  lookback: 168
  scaler: pooled
  batch_size: 128
  validation_windows: null
model:
  class_path: BuildingTransformer
  init_args:
    layers: 3
    learning_rate: 5.0e-4
    warmup_steps: 0
    schedule: per_validation
    decay: 0.1
    decay_every: 2
    validate_every: 1000000000  # only after each epoch
    validate_each_epoch: true
    patience: 5
trainer:
  max_epochs: -1  # until it stops early
