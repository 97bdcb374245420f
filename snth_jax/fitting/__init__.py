"""From checked data and choices to a fitted model."""
