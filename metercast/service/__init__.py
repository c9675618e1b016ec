"""The HTTP service and its pages. They need the extra `serve`."""
