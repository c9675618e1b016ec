# PatchTST with 42 patches, as compared in Hertel et al., "Transformer Training Strategies".
# Stack it on a data set's config.
data:
  strategy: global
  lookback: 336
  calendar_features: 9
  batch_size: 128
  validation_windows: null
model:
  class_path: PatchTST
  init_args:
    learning_rate: 1.0e-4
trainer:
  max_epochs: 100
