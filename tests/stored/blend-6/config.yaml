format_version: 3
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
  where: null
  channels: null
  cumulative: null
  encoding: null
  date_order: null
  first_timestamp: null
  mask: null
  screen: true
  decimal: null
  unit: null
  resolution: null
  stamps: null
  timezone: Europe/Berlin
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
  lookback: 48
  horizon: 24
  split:
  - 0.7
  - 0.1
  - 0.2
  stride: 1
  lookback_within_part: false
  calendar_features: 11
  fixed_weekends: false
  batch_size: 512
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
  days_ahead: 1
  delay: null
model:
  class_path: Blend
  init_args:
    members:
    - model: ProfileMLP
      width: 4
    - model: DayTransformer
      weights: null
      width: 4
      blocks: 1
      learning_rate: 0.01
    quantiles:
    - 0.1
    - 0.9
trainer:
  max_steps: 30
