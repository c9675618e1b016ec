"""A regression on each meter's own years. The pretrained model weighs it beside its network's forecast.

It has two stages. `response` fits what the calendar and the covariates do to the load, and `autoregression`
forecasts what they leave. `long_memory` runs both for the windows of a Batch.
"""
