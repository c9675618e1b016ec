# Every GPU of a node. They share each batch, so raise --data.batch_size with their number.
trainer:
  accelerator: gpu
  devices: -1
  precision: bf16-mixed  # 16-mixed on a card from before Ampere
