"""Files to a Panel. docs/architecture.md lists the steps, and `source.read_load` runs them."""
