"""Methods: each joins a model and an option into a price."""
