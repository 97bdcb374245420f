"""The one door for users' arrays and frames. It needs NumPy only."""
