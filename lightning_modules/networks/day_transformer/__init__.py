"""The pretrained network: simple forecasts of a day, and a Transformer that weighs them."""
