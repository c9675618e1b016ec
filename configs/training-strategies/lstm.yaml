# The global LSTM of Hertel et al., "Transformer Training Strategies".
# Stack it on a data set's config.
data:
  strategy: global
  lookback: 168
  calendar_features: 9
  batch_size: 128
  validation_windows: null
model:
  class_path: LSTM
  init_args:
    width: 20
    layers: 2
    learning_rate: 1.0e-4
    warmup_steps: 1000
    schedule: per_validation
    decay: 0.8
    validate_every: 10000
    validate_each_epoch: true
    patience: 10
trainer:
  max_epochs: -1  # until it stops early
