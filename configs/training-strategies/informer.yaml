# Informer at its published size, as compared in Hertel et al., "Transformer Training Strategies".
# Stack it on a data set's config. It is sized for a GPU.
data:
  strategy: multivariate
  lookback: 96
  calendar_features: 9
  batch_size: 32
  validation_windows: null
model:
  class_path: Informer
  init_args:
    d_model: 512
    feedforward: 2048
    learning_rate: 1.0e-4
    weight_decay: 0
    warmup_steps: 0
    schedule: per_validation
    decay: 0.5
    validate_every: 1000000000  # only after each epoch
    validate_each_epoch: true
    patience: 3
trainer:
  max_epochs: 10
