"""What is computed from a fitted model: predictions, uncertainty, summaries and model files."""
