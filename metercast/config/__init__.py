"""From flags, YAML files and Python arguments to a RunConfig."""
