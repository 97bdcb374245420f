"""Model files: a fitted model, without its data, as versioned JSON with a checksum.

``save`` calls :func:`contents` and :func:`write`, and ``load`` calls :func:`read` and
:func:`model_with`. Python writes each float with digits that read back exactly.

A model has three pieces: its distribution (``FittedLaw``), the description of its table's columns
(``Schema``), and the ``Record`` of how the fit went. All go into one flat ``Document``, a dict of
plain values. Each "part" of the model (a fitted transformation, such as flexible margins or the
covariates' effects) writes and reads its own entries. Reading checks the shape of every array.
"""

import hashlib
import json
import math
import os
from collections.abc import Callable
from typing import TypeVar, cast

import numpy as np

from snth_jax import files
from snth_jax.data.matching import Schema
from snth_jax.data.relations import Relation
from snth_jax.distributions.laws.tempered import KNOTS, Cushion, TemperedTail
from snth_jax.engine.points import Fields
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

FORMAT = "snth_jax model"
VERSION = 5
# The fields of a Record that are stored as they are, with their types.
_SCALARS = {
    "method": str, "status": str, "penalized": bool, "nobs": float,
    "n_missing": int, "n_dropped": int, "loglik": float,
}  # fmt: skip

_Built = TypeVar("_Built")
_SideMap = TypeVar("_SideMap", TemperedTail, Cushion)


def _encoded(value: object) -> object:
    """Convert a value to what JSON can hold. Arrays become nested lists.

    JSON has no infinity or NaN, so those become the strings "inf", "-inf" and "nan".
    """
    if isinstance(value, dict):
        return {key: _encoded(item) for key, item in value.items()}
    if isinstance(value, np.ndarray) and np.isfinite(value).all():
        return value.tolist()
    if isinstance(value, np.ndarray | list | tuple):
        if np.iterable(value):
            return [_encoded(item) for item in value]
        return str(float(value))  # an array without axes, which is not finite
    if isinstance(value, float) and not math.isfinite(value):
        return str(float(value))
    return value


def _checksum(document: Document) -> str:
    """Return the content's SHA-256, whatever the file's spacing, key order or form of numbers."""
    content = {key: value for key, value in document.items() if key != "checksum"}
    canonical = json.dumps(json.loads(json.dumps(content), parse_int=float), sort_keys=True)
    return hashlib.sha256(canonical.encode()).hexdigest()


def contents(fit: FittedModel) -> Document:
    """Turn a model, without its data, into plain values and arrays.

    What later calls would need the data for is stored too: the summaries of the covariates and of
    the columns, the logits of missing categories, and any covariances that have been computed.
    """
    law, schema, record = fit.law, fit.schema, fit.record
    # A summary of the fitted covariates, which gives the leverage of a new row.
    design = estimation_error.design_of(fit)
    # The order of the table's columns is stored only if it is not the one that is assumed without
    # it.
    has_usual_order = schema.whole_names == schema._replace(order=()).whole_names
    # An entry that is empty, None, False or 0 is left out of the file.
    optional = {
        "design": design and design._asdict(),
        "proportions": fit.is_mixture and law.shares.tolist(),
        "candidates": [candidate._asdict() for candidate in record.tried],  # of a selection
        "remarks": {key: text for key, text in record.remarks.items() if text},  # for a summary
        # Two kinds of transformation outside the range of the data: see `restored_map`.
        "tempered": [vars(tail).copy() for tail in law.tempered],
        "cushions": [vars(cushion).copy() for cushion in law.cushions],
        "overview": list(record.overview),
        # The levels, thresholds and grids of discrete columns. Booleans become floats.
        "discrete": law.discrete and {k: 1.0 * getattr(law.discrete, k) for k in DISCRETE_ENTRIES},
        "categories": dict(schema.categories),  # the labels of ordered columns
        "left_out": dict(schema.left_out),  # each unmodelled column's position, and the reason
        "relations": {name: relation._asdict() for name, relation in schema.relations.items()},
        "order": None if has_usual_order else schema.order,
        "shrinkage": record.shrinkage and record.shrinkage._asdict(),
        "levels": dict(schema.levels),  # the labels of categorical covariates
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
        "fixed": np.flatnonzero(record.fixed),  # the indices of the parameters that were held
        "covariances": dict(record.covariances),
    }
    for part in fit.table.parts:
        for key, entry in part.stored(cast(Fields, law.values)).items():
            # Several parts may add to one dict.
            document[key] = document[key] | entry if key in document else entry
    return document


def write(entries: Document, path: str | os.PathLike[str]) -> None:
    """Write a model's contents, under the format's name, its version and a checksum."""
    document = {"format": FORMAT, "version": VERSION, **cast(Document, _encoded(entries))}
    document["checksum"] = _checksum(document)
    lines = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in document.items())
    files.write_atomically(path, ("{\n" + ",\n".join(lines) + "\n}\n").encode())


def restored_map(kind: type[_SideMap], stored: Document, column_count: int) -> _SideMap:
    """Read a transformation of one side of the columns: a tempered tail, or a cushion.

    A tempered tail makes a distribution lighter outside the range of the data. A cushion squeezes
    the mass beyond a bound that no value has reached into the gap beside it.
    """
    # Each array has one entry for each column. Only a tempered tail, which is piecewise linear,
    # also has "images": the values to which it moves its knots.
    shapes = dict.fromkeys(stored, (column_count,)) | {"images": (column_count, len(KNOTS))}
    arrays = {
        name: stored_array(values, shapes[name], name)
        for name, values in stored.items()
        if name != "sign"
    }
    sign = {-1: -1, 1: 1}[stored["sign"]]  # any other raises a KeyError: the file is damaged
    return kind(**arrays, sign=sign)


def _stored_law(document: Document, schema: Schema) -> FittedLaw:
    """Read the fitted distribution: the family's parameters, the parts', and any bounds."""
    parts, part_values = registry.restored(document)  # the parts, and their estimates by name
    column_count = len(schema.names)
    component_count = len(document.get("proportions", ()))  # 0 if it is no mixture
    family = FAMILIES[document["family"]]
    table = ParameterTable(family, schema.names, schema.covariate_names, parts, component_count)

    component_axis = (component_count,) if component_count else ()
    shapes = table.shapes | {
        name: component_axis + shape for name, shape in family.stored_shapes(column_count).items()
    }
    stored = document["params"] | part_values
    if component_count:
        stored["proportions"] = document["proportions"]
    fields = {name: stored_array(values, shapes[name], name) for name, values in stored.items()}

    tails = tuple(
        restored_map(TemperedTail, side, column_count) for side in document.get("tempered", ())
    )
    cushions = tuple(
        restored_map(Cushion, side, column_count) for side in document.get("cushions", ())
    )
    return FittedLaw.of(
        table, fields, stored_support(document), stored_discrete(document), tails, cushions
    )


def _stored_candidate(stored: Document) -> Candidate:
    """Read one candidate of a selection. Its criteria may be the string "nan"."""
    criteria: Document = {key: float(stored[key]) for key in ("loglik", "bic", "hqic")}
    return Candidate(**stored | criteria)


def _stored_record(document: Document, table: ParameterTable) -> Record:
    """Read how the fit went, and what had been computed from its rows before it was saved."""
    parameter_count = len(table.kinds)  # `kinds` names each entry of the vector of parameters
    column_count = len(table.names)
    covariate_count = len(table.covariate_names)
    covariances = document["covariances"]
    design = document.get("design", {})
    summary_count = len(design.get("means", ()))  # one for each column, or one for all
    design_shapes = {
        "counts": (column_count,),
        "means": (summary_count, covariate_count),
        "whiteners": (summary_count, covariate_count, covariate_count),
    }
    # Each categorical covariate has a multinomial logit, which predicts it where it is missing.
    logit_shapes = level_models.chain_shapes(table.covariate_names, document.get("levels", {}))
    # The mean, the standard deviation and some quantiles, of the first columns.
    overview_shape = 2 + len(overview.LEVELS), min(column_count, overview.MOST_COLUMNS)
    return Record(
        **{name: kind(document[name]) for name, kind in _SCALARS.items()},
        fixed=np.isin(np.arange(parameter_count), document["fixed"]),
        n_censored=int(document.get("n_censored", 0)),
        shrinkage=Shrinkage(**document["shrinkage"]) if "shrinkage" in document else None,
        tried=tuple(_stored_candidate(stored) for stored in document.get("candidates", ())),
        covariances={
            kind: stored_array(covariances[kind], (parameter_count, parameter_count), kind)
            for kind in covariance.KINDS
            if kind in covariances
        },
        design={
            name: stored_array(values, design_shapes[name], name) for name, values in design.items()
        },
        level_logits={
            name: stored_array(logits, logit_shapes[name], name)
            for name, logits in document.get("level_logits", {}).items()
        },
        remarks={str(key): str(text) for key, text in document.get("remarks", {}).items()},
        overview=[
            stored_array(statistics, overview_shape, "overview")
            for statistics in document.get("overview", ())
        ],
    )


def _stored_relation(stored: Document) -> Relation:
    """Read the formula of a derived column, which the fit left out as a function of others.

    It is column = intercept + Σ slope·term. The terms enter by their logarithms if
    ``of_logarithms``, and the column itself does if ``is_logarithm``. ``labels`` are its levels, if
    it is a category.
    """
    slopes = {str(name): float(slope) for name, slope in stored["slopes"].items()}
    labels = tuple(map(str, stored["labels"]))
    intercept = float(stored["intercept"])
    is_logarithm = bool(stored.get("is_logarithm"))
    return Relation(intercept, slopes, bool(stored["of_logarithms"]), labels, is_logarithm)


def _stored_schema(document: Document) -> Schema:
    """Read the description of the fitted table's columns and covariates."""
    names = tuple(map(str, document["names"]))
    covariate_names = tuple(map(str, document["covariate_names"]))
    levels = {name: tuple(labels) for name, labels in document.get("levels", {}).items()}
    categories = {name: tuple(labels) for name, labels in document.get("categories", {}).items()}
    left_out = {
        name: (int(position), str(reason))
        for name, (position, reason) in document.get("left_out", {}).items()
    }
    relations = {
        name: _stored_relation(stored) for name, stored in document.get("relations", {}).items()
    }
    order = tuple(map(str, document.get("order", ())))
    return Schema(names, covariate_names, levels, categories, left_out, relations, order)


def model_with(document: Document) -> FittedModel:
    """Rebuild the model that has these :func:`contents`."""
    if document["family"] not in FAMILIES or document["status"] not in STATUSES:
        raise ValueError("its family or status is unknown")
    schema = _stored_schema(document)
    law = _stored_law(document, schema)
    return FittedModel(law, schema, _stored_record(document, law.table))


def read(path: str | os.PathLike[str], build: Callable[[Document], _Built]) -> _Built:
    """Check a model file's format, version and checksum, and return what ``build`` makes of it.

    Any flaw in the file, including one that ``build`` meets, raises a DataError.
    """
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
