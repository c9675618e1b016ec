"""Files to a Panel. docs/architecture.md lists the steps, and `source.read_panel` runs them."""
