"""What a fitted model says: its predictions, their uncertainty, its summary and its file."""
