"""Sources that can be asked for some of their rows: tables in databases, and folders of Parquet."""
