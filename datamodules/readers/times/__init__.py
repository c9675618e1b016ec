"""The columns of a Table that say when a reading was taken."""
