"""Market quotes turned back into a model."""
