# Local, global or clustered, and which model? Nine runs, of 45 seconds' training at most. Add --data.path FILE.
base:
  - data.validation_windows: 2000  # per model, so that local ones do not spend their budget on it
    report: false
budget: 45s
cross:
  model: [ProfileMLP, LinearRegression, LTSFLinear]
  data.strategy: [global, clustered, local]
