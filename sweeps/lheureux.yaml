# The Bayesian sweep of L'Heureux et al., who chose 0.001, 0.3, 32 and 64. They give no ranges, so these are ours.
# For `wandb agent`, put your data in the command.
program: cli.py
command: ["${env}", "${interpreter}", "${program}", fit, --data.path, demo, --data.lookback, "24", "${args}"]
method: bayes
metric: {name: validation/mae_scaled, goal: minimize}
parameters:
  model: {value: AutoregressiveTransformer}
  model.learning_rate: {distribution: log_uniform_values, min: 1.0e-5, max: 1.0e-2}
  model.dropout: {min: 0.0, max: 0.5}
  model.d_model: {values: [16, 32, 64, 128]}
  data.batch_size: {values: [16, 32, 64, 128]}
