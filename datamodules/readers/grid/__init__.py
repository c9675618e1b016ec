"""From timestamps to the steps of a regular grid."""
