"""Whether statuses, totals and intervals can be trusted: `python -m benchmarks.trust DATA`."""
