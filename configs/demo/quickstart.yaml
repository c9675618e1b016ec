# The default model on the built-in synthetic fleet, with a short training.
data:
  path: demo
trainer:
  max_steps: 600
