"""Saved models: versioned JSON. Python writes each float with digits that read back exactly."""

import hashlib
import json
import math
import os
from collections.abc import Callable
from typing import Any

import numpy as np

from snth_jax import files
from snth_jax.data.matching import Schema
from snth_jax.data.relations import Relation
from snth_jax.distributions.laws.tempered import KNOTS, Cushion, TemperedTail
from snth_jax.engine.prior import Shrinkage
from snth_jax.errors import DataError
from snth_jax.fitting import levels as level_models
from snth_jax.fitting import missing_categories
from snth_jax.fitting.families.registry import FAMILIES
from snth_jax.fitting.law import FittedLaw
from snth_jax.fitting.model import STATUSES, Candidate, FittedModel, Record
from snth_jax.fitting.parts import registry
from snth_jax.fitting.parts.storage import (
    DISCRETE_ENTRIES,
    Document,
    stored_array,
    stored_discrete,
    stored_support,
)
from snth_jax.fitting.parts.table import ParameterTable
from snth_jax.results.prediction import estimation_error, overview
from snth_jax.results.uncertainty import covariance

FORMAT, VERSION = "snth_jax model", 5
_SCALARS = {
    "method": str, "status": str, "penalized": bool, "nobs": float,
    "n_missing": int, "n_dropped": int, "loglik": float,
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


def contents(fit: FittedModel) -> Document:
    """Turn a model, without its data, into plain values and arrays."""
    law, schema, record = fit.law, fit.schema, fit.record
    design = estimation_error.design_of(fit)
    optional = {
        "design": design and design._asdict(),
        "proportions": fit.is_mixture and law.shares.tolist(),
        "candidates": [each._asdict() for each in record.tried],
        "remarks": {key: text for key, text in record.remarks.items() if text},
        "tempered": [vars(each).copy() for each in law.tempered],
        "cushions": [vars(each).copy() for each in law.cushions],
        "overview": list(record.overview),
        "discrete": law.discrete and {k: 1.0 * getattr(law.discrete, k) for k in DISCRETE_ENTRIES},
        "categories": dict(schema.categories),
        "left_out": dict(schema.left_out),
        "relations": {name: own._asdict() for name, own in schema.relations.items()},
        "order": schema.whole_names != schema._replace(order=()).whole_names and schema.order,
        "shrinkage": record.shrinkage and record.shrinkage._asdict(),
        "levels": dict(schema.levels),
        "level_logits": dict(missing_categories.level_logits(fit)),
        "n_censored": record.n_censored,
        "bounds": np.isfinite(law.support.limits).any() and law.support._asdict(),
    }
    document: Document = {
        **{key: value for key, value in optional.items() if value},
        "family": fit.table.family.name,
        **{name: getattr(record, name) for name in _SCALARS},
        "names": schema.names,
        "covariate_names": fit.table.covariate_names,
        "params": law.params._asdict(),
        "fixed": np.flatnonzero(record.fixed),
        "covariances": dict(record.covariances),
    }
    for part in fit.table.parts:
        for key, own in part.stored(law.values).items():
            document[key] = document[key] | own if key in document else own
    return document


def write(entries: Document, path: str | os.PathLike[str]) -> None:
    """Write a model's contents, under the format's name, its version and a checksum."""
    document = {"format": FORMAT, "version": VERSION, **_encoded(entries)}
    document["checksum"] = _checksum(document)
    lines = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in document.items())
    files.write_atomically(path, ("{\n" + ",\n".join(lines) + "\n}\n").encode())


def restored_map(kind: Any, stored: dict[str, Any], size: int) -> Any:
    """Read a map of one side of the columns: a tempered tail, or a cushion."""
    shapes = dict.fromkeys(stored, (size,)) | {"images": (size, len(KNOTS))}
    arrays = {k: stored_array(v, shapes[k], k) for k, v in stored.items() if k != "sign"}
    return kind(**arrays, sign={-1: -1, 1: 1}[stored["sign"]])


def _law_with(document: Document, schema: Schema) -> FittedLaw:
    parts, values = registry.restored(document)
    size = len(schema.names)
    count = len(document.get("proportions", ()))
    table = ParameterTable(FAMILIES[document["family"]], *schema[:2], parts, count)
    leading = (count,) if count else ()
    shapes = {k: leading + shape for k, shape in table.family.stored_shapes(size).items()}
    stored = (
        document["params"] | values | ({"proportions": document["proportions"]} if count else {})
    )
    fields = {k: stored_array(v, (table.shapes | shapes)[k], k) for k, v in stored.items()}
    tails = tuple(restored_map(TemperedTail, side, size) for side in document.get("tempered", ()))
    cushions = tuple(restored_map(Cushion, side, size) for side in document.get("cushions", ()))
    return FittedLaw.of(
        table, fields, stored_support(document), stored_discrete(document), tails, cushions
    )


def _record_with(document: Document, table: ParameterTable) -> Record:
    count = len(table.kinds)
    stored = document["covariances"]
    shown = 2 + len(overview.LEVELS), min(len(table.names), overview.MOST_COLUMNS)
    size = len(table.names)
    terms = len(table.covariate_names)
    sets = len(document.get("design", {}).get("means", ()))
    design_shapes = {"counts": (size,), "means": (sets, terms), "whiteners": (sets, terms, terms)}
    logit_shapes = level_models.chain_shapes(table.covariate_names, document.get("levels", {}))
    return Record(
        **{name: kind(document[name]) for name, kind in _SCALARS.items()},
        fixed=np.isin(np.arange(count), document["fixed"]),
        n_censored=int(document.get("n_censored", 0)),
        shrinkage=Shrinkage(**document["shrinkage"]) if "shrinkage" in document else None,
        tried=tuple(
            Candidate(**each | {key: float(each[key]) for key in ("loglik", "bic", "hqic")})
            for each in document.get("candidates", ())
        ),
        covariances={
            k: stored_array(stored[k], (count, count), k) for k in covariance.KINDS if k in stored
        },
        design={
            k: stored_array(v, design_shapes[k], k) for k, v in document.get("design", {}).items()
        },
        level_logits={
            name: stored_array(logits, logit_shapes[name], name)
            for name, logits in document.get("level_logits", {}).items()
        },
        remarks={str(key): str(text) for key, text in document.get("remarks", {}).items()},
        overview=[stored_array(own, shown, "overview") for own in document.get("overview", ())],
    )


def _relation_with(stored: Document) -> Relation:
    slopes = {str(name): float(slope) for name, slope in stored["slopes"].items()}
    labels = tuple(map(str, stored["labels"]))
    intercept = float(stored["intercept"])
    is_logarithm = bool(stored.get("is_logarithm"))
    return Relation(intercept, slopes, bool(stored["of_logarithms"]), labels, is_logarithm)


def model_with(document: Document) -> FittedModel:
    """Rebuild the model that has these :func:`contents`."""
    if document["family"] not in FAMILIES or document["status"] not in STATUSES:
        raise ValueError("its family or status is unknown")
    names, covariate_names = (tuple(map(str, document[k])) for k in ("names", "covariate_names"))
    levels, categories = (
        {name: tuple(own) for name, own in document.get(key, {}).items()}
        for key in ("levels", "categories")
    )
    left_out = {k: (int(at), str(why)) for k, (at, why) in document.get("left_out", {}).items()}
    relations = {name: _relation_with(own) for name, own in document.get("relations", {}).items()}
    order = tuple(map(str, document.get("order", ())))
    schema = Schema(names, covariate_names, levels, categories, left_out, relations, order)
    law = _law_with(document, schema)
    return FittedModel(law, schema, _record_with(document, law.table))


def read(path: str | os.PathLike[str], build: Callable[[Document], Any]) -> Any:
    """What ``build`` makes of a file's contents, or a DataError."""
    content = files.read_bytes(path)
    name = os.fspath(path)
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
        return build(document)
    except DataError as error:
        raise DataError(f"{name} cannot be opened: {error}") from None
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise DataError(f"{name} is damaged: {error!r}") from None
