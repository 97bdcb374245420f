"""The families of distributions that can be fitted, with their parameters' names and ranges."""
