"""Model selection: fits several candidate models to one table, and chooses among them."""
