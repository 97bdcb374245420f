"""A posterior as plain values: the one entry that it adds to a model file, and its pickle."""

import numpy as np

from snth_jax.distributions.laws.tempered import TemperedTail
from snth_jax.fitting.model import FittedModel
from snth_jax.fitting.parts.storage import Document, stored_array
from snth_jax.results.output import model_files, state
from snth_jax.results.uncertainty.draws import PosteriorModel
from snth_jax.results.uncertainty.sampling import Chains


def _entry(model: PosteriorModel) -> Document:
    return {
        "draws": dict(model.chains.fields),
        "diverging": model.chains.diverging.astype(float),
        "mean_covariates": model.mean_covariates,
        "retempered": {
            str(index): [vars(tail).copy() for tail in tails]
            for index, tails in model.retempered.items()
        },
    }


def _with_entry(fit: FittedModel, entry: Document) -> PosteriorModel:
    diverging = np.array(entry["diverging"], float) > 0
    chain_count, length = diverging.shape
    fields = {
        name: stored_array(entry["draws"][name], (chain_count * length, *np.shape(estimate)), name)
        for name, estimate in fit.law.fields.items()
    }
    shape = (len(fit.table.covariate_names),)
    mean_covariates = stored_array(entry["mean_covariates"], shape, "mean_covariates")
    retempered = {
        int(index): tuple(model_files.restored_map(TemperedTail, t, len(fit.names)) for t in tails)
        for index, tails in entry["retempered"].items()
    }
    chains = Chains(fields, diverging)
    return PosteriorModel(fit.law, fit.schema, fit.record, chains, mean_covariates, retempered)


def contents(model: PosteriorModel) -> Document:
    """Turn a posterior, with its draws but without its rows, into plain values."""
    return model_files.contents(model) | {"posterior": _entry(model)}


def model_with(document: Document) -> PosteriorModel:
    """Rebuild the posterior that a model file holds."""
    return _with_entry(model_files.model_with(document), document["posterior"])


def pickled(model: PosteriorModel) -> Document:
    """Collect what the model file holds, and the rows behind it."""
    return {"fit": state.state_of(model), "posterior": _entry(model)}


def unpickled(stored: Document) -> PosteriorModel:
    """Undo :func:`pickled`. Up to release 0.4.0, a pickle held only the fit and its chains."""
    fit = state.model_with(stored["fit"])
    if "chains" in stored:
        return PosteriorModel.of(fit, Chains(**stored["chains"]))
    return _with_entry(fit, stored["posterior"])
