"""Host code: input checks, fits, results, standard errors, tests and comparison."""
