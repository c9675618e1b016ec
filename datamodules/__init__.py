"""From files to a Panel, and from the Panel to Batches."""
