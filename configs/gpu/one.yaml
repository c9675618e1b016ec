# One GPU. Stack it on a data set's config and a model's.
trainer:
  accelerator: gpu
  devices: 1
  precision: bf16-mixed  # 16-mixed on a card from before Ampere
