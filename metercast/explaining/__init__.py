"""Why a forecast is what it is. Any model can be explained, as it is only asked for other forecasts."""
