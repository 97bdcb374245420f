"""The fitted pieces of a model that lie between its family and the data, one in each module."""
