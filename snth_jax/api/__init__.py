"""The functions that users call, and the result classes that those return."""
