"""Converts a posterior to plain values and back, for model files and pickles.

A posterior is stored as the fit that was sampled, plus one entry named "posterior". That holds the
draws, and the tempered tails of those draws that would otherwise have no mean. (A tempered tail is
made lighter outside the range of the data.) A ``Document`` is a dict of plain values and arrays.

``Chains`` holds each parameter's draws by name (``fields``), with all chains along one leading
axis, and whether each draw diverged, of shape (chains, draws). A ``FittedModel`` consists of its
distribution (``law``), the description of its columns (``schema``), and the ``record`` of the fit.
"""

import numpy as np

from snth_jax.distributions.laws.tempered import TemperedTail
from snth_jax.fitting.model import FittedModel
from snth_jax.fitting.parts.storage import Document, stored_array
from snth_jax.results.output import model_files, state
from snth_jax.results.uncertainty.draws import PosteriorModel
from snth_jax.results.uncertainty.sampling import Chains


def _posterior_entry(model: PosteriorModel) -> Document:
    """Collect what a posterior holds beyond its fit."""
    return {
        "draws": dict(model.chains.fields),
        "diverging": model.chains.diverging.astype(float),
        # A draw needs these to shift the start of a tempered tail for its own coefficients.
        "mean_covariates": model.mean_covariates,
        # By the number of the draw, the fields of the tails that were tempered for it alone.
        "retempered": {
            str(index): [vars(tail).copy() for tail in tails]
            for index, tails in model.retempered.items()
        },
    }


def _posterior_from(fit: FittedModel, entry: Document) -> PosteriorModel:
    """Join a fit to its stored "posterior" entry, and check the shapes of that entry's arrays."""
    diverging = np.array(entry["diverging"], float) > 0
    chain_count, chain_length = diverging.shape
    draw_count = chain_count * chain_length
    # `stored_array` raises a ValueError unless the entry has this shape.
    fields = {
        name: stored_array(entry["draws"][name], (draw_count, *np.shape(estimate)), name)
        for name, estimate in fit.law.fields.items()
    }
    shape = (len(fit.table.covariate_names),)
    mean_covariates = stored_array(entry["mean_covariates"], shape, "mean_covariates")
    column_count = len(fit.names)
    retempered = {
        int(index): tuple(
            model_files.restored_map(TemperedTail, tail, column_count) for tail in tails
        )
        for index, tails in entry["retempered"].items()
    }
    chains = Chains(fields, diverging)
    return PosteriorModel(fit.law, fit.schema, fit.record, chains, mean_covariates, retempered)


def contents(model: PosteriorModel) -> Document:
    """Turn a posterior, with its draws but without its rows, into plain values."""
    return model_files.contents(model) | {"posterior": _posterior_entry(model)}


def model_with(document: Document) -> PosteriorModel:
    """Rebuild the posterior that a model file holds."""
    return _posterior_from(model_files.model_with(document), document["posterior"])


def pickled(model: PosteriorModel) -> Document:
    """Return the state to pickle: what a model file holds, and the data behind it."""
    return {"fit": state.state_of(model), "posterior": _posterior_entry(model)}


def unpickled(stored: Document) -> PosteriorModel:
    """Rebuild a pickled posterior. Up to release 0.4.0, a pickle held only the fit and chains."""
    fit = state.model_with(stored["fit"])
    if "chains" in stored:
        return PosteriorModel.of(fit, Chains(**stored["chains"]))
    return _posterior_from(fit, stored["posterior"])
