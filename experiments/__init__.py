"""One run from a config: settings, the commands, run folders, checkpoints and loggers."""
