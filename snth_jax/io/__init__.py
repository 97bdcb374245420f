"""Tables in, model files in and out, and example data."""
