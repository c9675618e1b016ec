# Tables 2 and 3 of Hertel et al., "Transformer Training Strategies". At this size it takes a GPU for weeks.
# Add --config configs/electricity/global.yaml or configs/ausgrid/global.yaml, and --data.path.
# The paper's --data.lookback_within_part true is left out, as it gives each lookback its own windows.
cross:
  data.horizon: [24, 96, {name: "720", data.horizon: 720, model.lag: 720}]  # Persistence then repeats a month.
  model:
    - {name: Informer, config: configs/training-strategies/informer.yaml}
    - {name: Autoformer, config: configs/training-strategies/autoformer.yaml}
    - {name: FEDformer, config: configs/training-strategies/fedformer.yaml}
    - {name: multivariate LSTM, config: configs/training-strategies/lstm.yaml, data: {strategy: multivariate}}
    - {name: local LSTM, config: configs/training-strategies/lstm.yaml, data: {strategy: local}}
    - {name: global LSTM, config: configs/training-strategies/lstm.yaml, data: {strategy: global}}
    - {name: multivariate Transformer, config: configs/training-strategies/transformer.yaml, data: {strategy: multivariate, lookback: 168, batch_size: 32}}
    - {name: local Transformer, config: configs/training-strategies/transformer.yaml, data: {strategy: local, lookback: 168}}
    - {name: global Transformer, config: configs/training-strategies/transformer.yaml, data: {strategy: global}}
    - {name: Persistence, model: Persistence, data: {strategy: local}}
    - {name: LinearRegression, config: configs/training-strategies/linear_regression.yaml}
    - {name: MLP, config: configs/training-strategies/mlp.yaml}
    - {name: LTSFLinear, config: configs/training-strategies/ltsf_linear.yaml}
    - {name: PatchTST, config: configs/training-strategies/patch_tst.yaml}
