"""Saved models: versioned JSON. Python writes each float with digits that read back exactly."""

import hashlib
import json
import math
import os
from typing import Any

import numpy as np

from snth_jax import files
from snth_jax.data.bounds import Support, unbounded
from snth_jax.data.discrete import Discrete
from snth_jax.errors import DataError
from snth_jax.estimation.prior import Shrinkage
from snth_jax.families.parameter_table import ParameterTable
from snth_jax.families.registry import FAMILIES
from snth_jax.fitting.model import STATUSES, Candidate, FittedModel, looks_like_prices
from snth_jax.fitting.plan import level_counts
from snth_jax.inference import covariance, misfit
from snth_jax.kernels.margins import Flexible, Shape, leaning_of
from snth_jax.laws.tempered import KNOTS, Cushion, TemperedTail
from snth_jax.output import summary
from snth_jax.prediction import overview

FORMAT, VERSION = "snth_jax model", 3
_SINCE_VERSION_3 = {
    "tempered",
    "cushions",
    "overview",
    "shrinkage",
    "discrete",
    "categories",
    "left_out",
}
_SINCE_VERSION_2 = {
    "levels",
    "n_censored",
    "bounds",
    "margins",
    "proportions",
    "candidates",
    "remarks",
}
_DISCRETE = Discrete._fields[:-1]
_SCALARS = {
    "method": str, "status": str, "penalized": bool, "nobs": float,
    "n_missing": int, "n_dropped": int,
}  # fmt: skip


def _encoded(value: Any) -> Any:
    """Arrays as nested lists. JSON has no inf or NaN: those are "inf", "-inf" and "nan"."""
    if isinstance(value, dict):
        return {key: _encoded(item) for key, item in value.items()}
    if isinstance(value, np.ndarray) and np.isfinite(value).all():
        return value.tolist()
    if isinstance(value, np.ndarray | list | tuple):
        return [_encoded(item) for item in value] if np.iterable(value) else str(float(value))
    return str(float(value)) if isinstance(value, float) and not math.isfinite(value) else value


def _checksum(document: dict[str, Any]) -> str:
    """SHA-256 of the content, whatever the file's spacing, key order or spelling of numbers."""
    content = {key: value for key, value in document.items() if key != "checksum"}
    canonical = json.dumps(json.loads(json.dumps(content), parse_int=float), sort_keys=True)
    return hashlib.sha256(canonical.encode()).hexdigest()


def contents(fit: FittedModel) -> dict[str, Any]:
    """A model without its data, as plain values and arrays."""
    later = {
        "proportions": fit.is_mixture and fit.shares.tolist(),
        "candidates": [each._asdict() for each in fit.tried],
        "remarks": {key: text for key, text in fit.remarks.items() if text},
        "tempered": [vars(each).copy() for each in fit.tempered],
        "cushions": [vars(each).copy() for each in fit.cushions],
        "overview": list(fit.overview),
        "discrete": fit.discrete and {k: 1.0 * getattr(fit.discrete, k) for k in _DISCRETE},
        "categories": dict(fit.categories),
        "left_out": dict(fit.left_out),
        "shrinkage": fit.shrinkage and fit.shrinkage._asdict(),
        "levels": dict(fit.levels),
        "n_censored": fit.n_censored,
        "bounds": np.isfinite(fit.support.limits).any() and fit.support._asdict(),
    }
    if (own := fit.flexible) is not None:
        later["margins"] = {**own.shape._asdict(), "center": own.center, "spread": own.spread}
    return {
        **{key: value for key, value in later.items() if value},
        "family": fit.family.name,
        **{name: getattr(fit, name) for name in (*_SCALARS, "loglik", "names", "covariate_names")},
        "params": fit.params._asdict(),
        "coefficients": fit.coefficients,
        "fixed": np.flatnonzero(fit.fixed),
        "covariances": dict(fit.covariances),
    }


def save(fit: FittedModel, path: str | os.PathLike[str]) -> None:
    """Write a fit, with its covariance, atomically."""
    summary.available_errors(fit)
    misfit.gross_misfit(fit)
    looks_like_prices(fit)
    overview.overview(fit)
    content = _encoded(contents(fit))
    # A model that needs nothing new is written so that earlier releases read it too.
    version = 3 if set(content) & _SINCE_VERSION_3 else 2 if set(content) & _SINCE_VERSION_2 else 1
    document = {"format": FORMAT, "version": version, **content}
    document["checksum"] = _checksum(document)
    lines = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in document.items())
    files.write_atomically(path, ("{\n" + ",\n".join(lines) + "\n}\n").encode())


def _array(values: Any, shape: tuple[int, ...], name: str) -> np.ndarray:
    array = np.array(values, float)
    if array.shape != shape and (array.size or math.prod(shape)):
        raise ValueError(f"{name} has shape {array.shape}, not {shape}")
    return array.reshape(shape)


def _maps(document: dict[str, Any], size: int) -> tuple[Support, Flexible | None]:
    support = unbounded(size)
    if "bounds" in document:
        limits, piled = (_array(document["bounds"][k], (2, size), k) for k in Support._fields)
        support = Support(limits, piled > 0)
    if "margins" not in document:
        return support, None
    *shape, center, spread = (
        _array(document["margins"][k], (size,), k) for k in (*Shape._fields, "center", "spread")
    )
    lower, upper = support.links()
    return support, Flexible(Shape(*shape), center, spread, leaning_of(lower, upper, center))


def _sided(kind: Any, stored: dict[str, Any], size: int) -> Any:
    """A map of one side of the columns."""
    shapes = dict.fromkeys(stored, (size,)) | {"images": (size, len(KNOTS))}
    arrays = {k: _array(v, shapes[k], k) for k, v in stored.items() if k != "sign"}
    return kind(**arrays, sign={-1: -1, 1: 1}[stored["sign"]])


def _discrete(stored: dict[str, Any], size: int) -> Discrete:
    most = len(stored["levels"])
    shapes = (most, size), (most - 1, size), (size,), (size,), (size,)
    *own, whole = (_array(stored[k], shape, k) for k, shape in zip(_DISCRETE, shapes, strict=True))
    return Discrete._make([*own, whole > 0, False])


def model_with(document: dict[str, Any]) -> FittedModel:
    """The model that has these :func:`contents`."""
    scalars = {name: kind(document[name]) for name, kind in _SCALARS.items()}
    if document["family"] not in FAMILIES or scalars["status"] not in STATUSES:
        raise ValueError("its family or status is unknown")
    names, covariate_names = (tuple(map(str, document[k])) for k in ("names", "covariate_names"))
    support, flexible = _maps(document, len(names))
    components = len(document.get("proportions", ()))
    discrete = _discrete(document["discrete"], len(names)) if "discrete" in document else None
    table = ParameterTable(
        FAMILIES[document["family"]],
        names,
        covariate_names,
        flexible is not None,
        components,
        level_counts(discrete),
    )
    shapes, count = table.family.stored_shapes(len(names)), len(table.kinds)
    leading = (components,) if components else ()
    fields = {k: _array(v, leading + shapes[k], k) for k, v in document["params"].items()}
    stored, size = document["covariances"], len(names)
    shown = 2 + len(overview.LEVELS), min(size, overview.MOST_COLUMNS)
    return FittedModel(
        **scalars,
        family=table.family,
        names=names,
        n_censored=int(document.get("n_censored", 0)),
        support=support,
        flexible=flexible,
        discrete=discrete,
        categories={name: tuple(own) for name, own in document.get("categories", {}).items()},
        left_out={k: (int(at), str(why)) for k, (at, why) in document.get("left_out", {}).items()},
        shrinkage=Shrinkage(**document["shrinkage"]) if "shrinkage" in document else None,
        tempered=tuple(_sided(TemperedTail, own, size) for own in document.get("tempered", ())),
        cushions=tuple(_sided(Cushion, own, size) for own in document.get("cushions", ())),
        overview=[_array(own, shown, "overview") for own in document.get("overview", ())],
        proportions=_array(document["proportions"], leading, "proportions") if leading else None,
        tried=tuple(
            Candidate(**each | {key: float(each[key]) for key in ("loglik", "bic", "hqic")})
            for each in document.get("candidates", ())
        ),
        remarks={str(key): str(text) for key, text in document.get("remarks", {}).items()},
        levels={name: tuple(own) for name, own in document.get("levels", {}).items()},
        covariate_names=covariate_names,
        params=table.family.params(fields),
        coefficients=_array(document["coefficients"], table.shapes["coefficients"], "coefficients"),
        loglik=float(document["loglik"]),
        fixed=np.isin(np.arange(count), document["fixed"]),
        covariances={
            k: _array(stored[k], (count, count), k) for k in covariance.KINDS if k in stored
        },
    )


def read(path: str | os.PathLike[str]) -> FittedModel:
    """The model in a file, or a DataError."""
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
    if version not in range(1, VERSION + 1) or document.get("checksum") != _checksum(document):
        raise DataError(f"{name} is damaged or was edited: its checksum does not match")
    try:
        return model_with(document)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise DataError(f"{name} is damaged: {error!r}") from None
