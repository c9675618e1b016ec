# Small networks and a short schedule, to run a paper's grid on a CPU: give it as the last --config.
# What comes out is not the paper's experiment.
report: false
data:
  batch_size: 32
  stride: 97
  validation_windows: 200
model:
  d_model: 32
  layers: 1
  heads: 2
  feedforward: 64
  dropout: 0.0
  trees: 10
  feature_share: 0.3
  learning_rate: 3.0e-3
  schedule: cosine
  warmup_steps: 10
  validate_every: 1000000000  # only at the end
  validate_each_epoch: false
trainer:
  max_epochs: 1
