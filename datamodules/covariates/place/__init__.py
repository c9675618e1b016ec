"""The weather of a place, from Open-Meteo. Nothing here runs unless the user gives a location."""
