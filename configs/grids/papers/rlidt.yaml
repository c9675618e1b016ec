# The six baselines of the RLIDT paper on its data, untuned. Add --data.path "continuous dataset.csv".
# `python -m benchmarks.papers` tunes each of them and the agent with one budget.
base: [configs/panama/rlidt.yaml, {data.batch_size: 32, model.calendar: false}]
metric: mse_scaled
cross:
  model: [MLP, RNN, LSTM, GRU, TCN, RLIDTTransformer]
