"""Saved models: versioned JSON. Python writes each float with digits that read back exactly."""

import hashlib
import json
import math
import os
from typing import Any

import numpy as np

from snth_jax.errors import DataError
from snth_jax.inference import covariance, summary
from snth_jax.inference.layout import FAMILIES, Layout
from snth_jax.inference.record import STATUSES, Record, params_of
from snth_jax.inference.result import FitResult
from snth_jax.io import files

FORMAT, VERSION = "snth_jax model", 1
_SCALARS = {
    "family": str, "method": str, "status": str, "penalized": bool, "nobs": float,
    "n_missing": int, "n_dropped": int,
}  # fmt: skip


def _encoded(values: Any) -> Any:
    """Nested lists. JSON has no inf or NaN, so those are the strings "inf", "-inf" and "nan"."""
    if np.ndim(values):
        return values.tolist() if np.isfinite(values).all() else [_encoded(v) for v in values]
    return float(values) if math.isfinite(values) else str(float(values))


def _checksum(document: dict[str, Any]) -> str:
    """SHA-256 of the content, whatever the file's spacing, key order or spelling of numbers."""
    content = {key: value for key, value in document.items() if key != "checksum"}
    canonical = json.dumps(json.loads(json.dumps(content), parse_int=float), sort_keys=True)
    return hashlib.sha256(canonical.encode()).hexdigest()


def save(fit: Record, path: str | os.PathLike[str]) -> None:
    """Write a fit, with its covariance, atomically."""
    summary.available_errors(fit)
    document = {
        "format": FORMAT,
        "version": VERSION,
        **{name: getattr(fit, name) for name in _SCALARS},
        "loglik": _encoded(fit.loglik),
        "names": fit.names,
        "covariate_names": fit.covariate_names,
        "params": {name: _encoded(value) for name, value in fit.params._asdict().items()},
        "coefficients": _encoded(fit.coefficients),
        "fixed": np.flatnonzero(fit._fixed).tolist(),
        "covariances": {kind: _encoded(matrix) for kind, matrix in fit._covariances.items()},
    }
    document["checksum"] = _checksum(document)
    lines = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in document.items())
    files.write_atomically(path, ("{\n" + ",\n".join(lines) + "\n}\n").encode())


def _array(values: Any, shape: tuple[int, ...], name: str) -> np.ndarray:
    array = np.array(values, float)
    if array.shape != shape and (array.size or math.prod(shape)):
        raise ValueError(f"{name} has shape {array.shape}, not {shape}")
    return array.reshape(shape)


def _result(document: dict[str, Any]) -> FitResult:
    scalars = {name: kind(document[name]) for name, kind in _SCALARS.items()}
    if scalars["family"] not in FAMILIES or scalars["status"] not in STATUSES:
        raise ValueError("its family or status is unknown")
    names, covariate_names = (tuple(map(str, document[k])) for k in ("names", "covariate_names"))
    layout = Layout(scalars["family"], names, covariate_names)
    shapes, count = layout.shapes | {"correlation_cholesky": (len(names),) * 2}, len(layout.kinds)
    fields = {name: _array(v, shapes[name], name) for name, v in document["params"].items()}
    stored = document["covariances"]
    return FitResult(
        **scalars,
        names=names,
        covariate_names=covariate_names,
        params=params_of(layout.family, fields),
        coefficients=_array(document["coefficients"], shapes["coefficients"], "coefficients"),
        loglik=float(document["loglik"]),
        _fixed=np.isin(np.arange(count), document["fixed"]),
        _covariances={
            k: _array(stored[k], (count, count), k) for k in covariance.KINDS if k in stored
        },
    )


def load(path: str | os.PathLike[str]) -> FitResult:
    """Read a model that ``FitResult.save`` wrote. The file is data only: no code is run.

    Raises:
        DataError: If the file is damaged, is no model, or comes from a newer version.
    """
    content, name = files.read_bytes(path), os.fspath(path)
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise DataError(
            f"{name} is damaged or is no saved model: it is not JSON ({error})"
        ) from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise DataError(f"{name} is not a saved snth_jax model")
    version = document.get("version")
    if isinstance(version, int) and version > VERSION:
        raise DataError(
            f"{name} has format version {version}, which is newer than this snth_jax reads "
            f"({VERSION}): upgrade snth_jax"
        )
    if version != VERSION or document.get("checksum") != _checksum(document):
        raise DataError(f"{name} is damaged or was edited: its checksum does not match")
    try:
        return _result(document)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise DataError(f"{name} is damaged: {error!r}") from None
