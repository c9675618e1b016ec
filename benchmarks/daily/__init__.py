"""The daily job: replayed mornings, the size that `monitor` can take, and the service under load."""
