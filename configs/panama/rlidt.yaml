# Panama's national load with Tocumen's weather, prepared as in the RLIDT paper: 8,760 hours, a week in and
# an hour out. The paper does not name its year, so this one is our choice.
# Add --data.path "continuous dataset.csv".
data:
  load_columns: [nat_demand]
  past_covariates: [T2M_toc, QV2M_toc, TQL_toc, W2M_toc]
  start: 2019-05-23T15:00
  end: 2020-05-22T15:00
  unit: MW
  country: PA
  split: [0.8, 0.1, 0.1]
  lookback: 168
  horizon: 1
