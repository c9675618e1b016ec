"""The central claims of the four studies, each with a verdict."""
