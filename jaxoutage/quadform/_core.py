"""All that the layers above may use of `quadform`. Arrays are batch-last, and already valid."""

from jaxoutage.quadform._form import Form
from jaxoutage.quadform._gaussian.eigenbasis import norm_form
from jaxoutage.quadform._ratio.model import Ratio
from jaxoutage.quadform._ratio.tails import log_ratio_cdf, log_ratio_chernoff, ratio_quantile
from jaxoutage.quadform._tails.chernoff import log_chernoff
from jaxoutage.quadform._tails.inversion import Level
from jaxoutage.quadform._tails.quantile import gamma_quantile, quantile
from jaxoutage.quadform._tails.values import Method, log_value

__all__ = [
    "Form",
    "Level",
    "Method",
    "Ratio",
    "gamma_quantile",
    "log_chernoff",
    "log_ratio_cdf",
    "log_ratio_chernoff",
    "log_value",
    "norm_form",
    "quantile",
    "ratio_quantile",
]
