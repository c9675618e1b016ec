# DLinear, as compared in Hertel et al., "Transformer Training Strategies".
# Stack it on a data set's config.
data:
  strategy: global
  lookback: 336
  calendar_features: 9
  batch_size: 128
  validation_windows: null
model:
  class_path: LTSFLinear
  init_args:
    form: dlinear
    learning_rate: 1.0e-3
    warmup_steps: 0
    schedule: per_validation
    decay: 0.5
    validate_every: 1000000000  # only after each epoch
    validate_each_epoch: true
    patience: 3
trainer:
  max_epochs: 10
