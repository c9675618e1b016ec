# The RLIDT paper's Transformer on load and weather alone, without its agent. The paper gives no sizes, so
# they are ours.
# Stack it on configs/panama/rlidt.yaml. Its baselines are --model RNN, GRU, LSTM and TCN with
# --model.calendar false, and MLP.
data:
  batch_size: 32
model:
  class_path: RLIDTTransformer
  init_args:
    calendar: false
