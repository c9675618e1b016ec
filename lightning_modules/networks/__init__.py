"""Plain nn.Modules that map a Batch to a scaled forecast [windows, channels, horizon]."""
