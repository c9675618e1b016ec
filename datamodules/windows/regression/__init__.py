"""A regression on each meter's own years. The pretrained model weighs it beside its network's forecast.

It has two stages. `response` fits what the calendar and the covariates do to the load, on the inputs of a
`design`. `autoregression` forecasts what they leave, into a `table`. `long_memory` runs both for any windows.
"""
