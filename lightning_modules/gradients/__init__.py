"""What a NeuralForecaster trains with: the bank of networks, the losses and the callbacks."""
