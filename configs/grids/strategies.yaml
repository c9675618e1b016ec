# Local, global or clustered, and which model? Nine runs, for about ten minutes in all. Add --data.path FILE.
base:
  - data.validation_windows: 2000  # per model, so that local ones do not spend their budget on it
    report: false
budget: 45s
cross:
  model: [ProfileMLP, LinearRegression, LTSFLinear]
  data.strategy: [global, clustered, local]
