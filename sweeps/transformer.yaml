# RLIDT's four settings over wide ranges: the space of `rl-search`, and of any other tuner for its Transformer.
program: cli.py
command: ["${env}", "${interpreter}", "${program}", fit, --data.path, demo, "${args}"]
method: bayes
metric: {name: validation/mse_scaled, goal: minimize}
parameters:
  model: {value: RLIDTTransformer}
  model.learning_rate: {distribution: log_uniform_values, min: 1.0e-4, max: 1.0e-1}
  model.layers: {values: [1, 2, 3]}
  model.heads: {values: [1, 2, 4, 8]}
  model.dropout: {min: 0.0, max: 0.4}
