# The baseline of L'Heureux et al.
# Stack it on configs/gefcom2012/lheureux.yaml. The paper crosses lookbacks and horizons of 12, 24 and 36.
data:
  lookback: 24
  batch_size: 64
model:
  class_path: Seq2Seq
  init_args:
    learning_rate: 1.0e-3
    weight_decay: 0
    clip_norm: 0
    warmup_steps: 0
    schedule: per_validation
    decay: 1.0  # a constant rate
trainer:
  max_epochs: 10
