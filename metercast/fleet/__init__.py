"""A fleet that is forecast in pieces: on the cores of one machine (`local`), or on those of Spark."""
