# The nine pairs of window and horizon of L'Heureux et al., with a model per zone. It is sized for a GPU.
# Add --data.path Load_history.csv. pairs.csv has their Wilcoxon tests.
# Both models are trained alike: on their own forecasts, and with the calendar of the step to forecast.
base: [configs/gefcom2012/lheureux.yaml, {model.teacher_forcing: false, model.future_calendar: true}]
cross:
  model:
    - {name: Transformer, config: configs/lheureux/transformer.yaml}
    - {name: Seq2Seq, config: configs/lheureux/seq2seq.yaml}
  data.horizon: [12, 24, 36]
  data.lookback: [12, 24, 36]
