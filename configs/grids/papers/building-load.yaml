# Table 1 of Hertel et al.'s building-load paper: seen against unseen buildings. It is sized for a GPU.
# Add --config configs/uci-load-diagrams/global.yaml and --data.path.
cross:
  model:
    - Persistence
    - {name: WeeklyProfile, config: configs/building-load/weekly_profile.yaml}
    - {name: LinearRegression, config: configs/building-load/linear_regression.yaml}
    - {name: RandomForest, config: configs/building-load/random_forest.yaml}
    - {name: MLP, config: configs/building-load/mlp.yaml}
    - {name: Transformer, config: configs/building-load/transformer.yaml}
  data.strategy:
    - {name: five folds, data: {strategy: global, folds: 5}}
    - {name: a model per building, data: {strategy: local}}
