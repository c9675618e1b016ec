"""Tuners compared on a table of whole trainings, and the policies that are learned from it."""
