"""Choose a model for a DataFrame of readings, and forecast with it."""

import metercast

readings = metercast.read("demo")  # Any DataFrame with times and loads will do.
runs = [
    metercast.fit(readings, model=model, country="DE", lookback=168, stride=25)
    for model in ("Persistence", "LinearRegression")
]
comparison = metercast.compare(runs, output="comparison")
print(comparison.attrs["advice"])

model = metercast.load(comparison.loc[comparison["recommended"], "run"].iloc[0])
forecast = model.predict(readings)
print(forecast.head())
