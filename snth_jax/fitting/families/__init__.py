"""One module for each family, with all that the layers above need of it."""
