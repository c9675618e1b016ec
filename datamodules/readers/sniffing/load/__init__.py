"""Which columns or channels are load. `candidates` goes by their names, and `roles` by their values."""
