"""What a model is, the catalogue, and readers of model files."""
