"""What a parameter costs in an information criterion, and how much of a gain is clear."""

import numpy as np

CLEARLY_BETTER = 6.0  # in twice the log-likelihood: Kass and Raftery's "strong" evidence


def hqic_price(rows: float) -> float:
    """Hannan and Quinn's price of a parameter: between AIC's and BIC's, and at least AIC's."""
    return 2 * np.log(max(np.log(rows), np.e))
