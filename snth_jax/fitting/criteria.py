"""Constants of model selection by information criteria, on the scale of −2 log-likelihood."""

import numpy as np

CLEARLY_BETTER = 6.0  # a difference that Kass and Raftery (1995) call "strong" evidence


def hqic_price(rows: float) -> float:
    """Return the Hannan–Quinn penalty for one parameter, 2·log(log(rows)), but at least AIC's 2."""
    return 2 * np.log(max(np.log(rows), np.e))
