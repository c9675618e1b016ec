# The global Transformer of Hertel et al., "Transformer Training Strategies", trained as the authors did.
# Stack it on a data set's config. It is sized for a GPU.
# Their local models use --data.lookback 168; their multivariate one also --data.batch_size 32.
# At a horizon of 720 their global one takes batches of 64, to save memory.
data:
  lookback: 336
  calendar_features: 9
  batch_size: 128
  validation_windows: null
model:
  class_path: Transformer
  init_args:
    d_model: 128
    layers: 3
    heads: 8
    dropout: 0.1
    attention_dropout: 0.1
    loss: mse
    learning_rate: 1.0e-4
    warmup_steps: 1000
    schedule: per_validation
    decay: 0.8
    clip_norm: 1.0
    validate_every: 10000
    validate_each_epoch: true
    patience: 10
trainer:
  max_epochs: -1  # until it stops early
