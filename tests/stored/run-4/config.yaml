format_version: 2
seed_everything: 0
data:
  path: load.csv
  series: null
  exclude: null
  start: null
  end: null
  time_column: null
  series_column: null
  load_columns: null
  channels: null
  date_order: null
  first_timestamp: null
  mask: null
  decimal: null
  unit: null
  resolution: null
  stamps: null
  timezone: null
  file_timezone: null
  country: null
  holidays: null
  meters: meters.csv
  covariates:
  - weather.csv
  past_covariates: null
  future_covariates: null
  cache: null
  strategy: global
  lookback: 24
  horizon: 4
  split:
  - 0.7
  - 0.1
  - 0.2
  stride: 1
  lookback_within_part: false
  calendar_features: 11
  batch_size: 32
  validation_windows: 20000
  clusters: null
  scaler: meter
  folds: null
  fold: null
  training_days: null
  augment_scale: 0.0
  augment_noise: 0.0
  augment_mix: 0.0
  issue_time: null
  delay: null
model:
  class_path: ProfileMLP
  init_args:
    width: 4
    blocks: 1
    day_noise: 0.5
    most_profiles: 2000
    block_layers: 1
    compress_peaks: true
    like_days: true
    loss: l1
    learning_rate: 0.004
    weight_decay: 0.3
    warmup_steps: null
    schedule: cosine
    decay: 0.8
    clip_norm: 1.0
    averaging: 0.985
    validate_every: 2
    validate_each_epoch: false
    patience: 4
    decay_every: 1
    betas:
    - 0.9
    - 0.999
    epsilon: 1.0e-08
    normalise_window: false
    weekly_profile: false
    iterate: null
    quantiles:
    - 0.1
    - 0.9
trainer:
  max_steps: 8
