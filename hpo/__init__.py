"""Searches for settings: Optuna studies, the REINFORCE agent, and their one format of space."""
