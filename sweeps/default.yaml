# The default model, whose ProfileMLP gets these settings. Their ranges hold its defaults, which `tune` tries first.
# For `wandb agent`, put your data and flags in the command; `tune` takes them as flags.
program: cli.py
command: ["${env}", "${interpreter}", "${program}", fit, --data.path, demo, "${args}"]
method: bayes
metric: {name: validation/mae_scaled, goal: minimize}
parameters:
  model.learning_rate: {distribution: log_uniform_values, min: 5.0e-4, max: 2.0e-2}
  model.weight_decay: {distribution: log_uniform_values, min: 1.0e-2, max: 2.0}
  model.width: {values: [64, 96, 160, 256]}
  model.blocks: {min: 1, max: 3}
  model.day_noise: {min: 0.0, max: 1.0}
