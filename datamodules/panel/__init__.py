"""The Panel, its time grid and its calendar: what the readers produce and everything else reads."""
