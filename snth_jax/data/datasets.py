"""The example data that ship with the package, as ``snth_jax.datasets``."""

from importlib import resources

import numpy as np

from snth_jax.data.names import NamedArray

__all__ = ["wine"]


def wine() -> np.ndarray:
    """Magnesium, chloride and glycerol in 71 Grignolino wines: the paper's first example.

    A NumPy array whose `columns` attribute holds the names. The measurements are from Forina,
    Armanino, Castino and Ubigli (1986), Vitis 25, 189–201, as distributed in R's `sn`.

    Returns:
        An array of shape (71, 3).

    Examples:
        >>> wine = sj.datasets.wine()
        >>> wine.shape, wine.columns
        ((71, 3), ('magnesium', 'chloride', 'glycerol'))
    """
    text = resources.files("snth_jax.data").joinpath("examples/wine.csv").read_text("utf-8")
    header, *lines = text.splitlines()
    return NamedArray(np.loadtxt(lines, delimiter=","), header.split(","))
