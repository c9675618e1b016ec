# Which meters should share a model, and which model? For `wandb agent`, put your data in the command.
program: cli.py
command: ["${env}", "${interpreter}", "${program}", fit, --data.path, demo, "${args}"]
method: grid
metric: {name: validation/mae_scaled, goal: minimize}
parameters:
  model: {values: [ProfileMLP, LinearRegression, LTSFLinear]}
  data.strategy: {values: [global, clustered, local, multivariate]}
