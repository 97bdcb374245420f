"""Standard errors, intervals, the bootstrap, and null laws."""
