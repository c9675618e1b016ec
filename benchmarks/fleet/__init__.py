"""Large fleets: `predict` in pieces, and Spark. Run `python -m benchmarks.fleet --help`."""
