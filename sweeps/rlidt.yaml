# The actions of the RLIDT agent, for `rl-search` or any other tuner. The paper lists no values, so these are ours.
program: cli.py
command: ["${env}", "${interpreter}", "${program}", fit, --data.path, demo, "${args}"]
method: bayes
metric: {name: validation/mse_scaled, goal: minimize}
parameters:
  model: {value: RLIDTTransformer}
  model.learning_rate: {values: [1.0e-4, 3.0e-4, 1.0e-3, 3.0e-3]}
  model.layers: {values: [1, 2, 3]}
  model.heads: {values: [1, 2, 4, 8]}
  model.dropout: {values: [0.0, 0.1, 0.2, 0.3]}
