parameters:
  model.learning_rate: {values: [1.0e-3, 1.0e-2]}
  model.layers: {values: [1, 2]}
