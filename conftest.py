"""The names that docstring examples take for granted."""

import os

import jax
import numpy as np
import pytest

import snth_jax

os.environ["MPLBACKEND"] = "agg"


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace.update(sj=snth_jax, np=np, jax=jax)
