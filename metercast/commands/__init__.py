"""A module per command. Each has `main(command, args)`, which returns the exit code."""
