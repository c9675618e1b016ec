# The comparison of lookbacks in Hertel et al., "Transformer Training Strategies". It is sized for a GPU.
# Add --config with a data set's config, and --data.path.
base: [configs/training-strategies/transformer.yaml]
cross:
  model: [Transformer]
  data.strategy: [global, local, multivariate]
  data.lookback: [24, 168, 336, 720]
