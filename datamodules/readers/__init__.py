"""File -> table -> layout -> times -> grid. `source.read_panel` runs the steps."""
