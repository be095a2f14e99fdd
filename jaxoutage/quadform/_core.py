"""All that the layers above may use of `quadform`. Arrays are batch-last, and already valid."""

from jaxoutage.quadform._form import Form
from jaxoutage.quadform._gaussian.eigenbasis import norm_form
from jaxoutage.quadform._public.validation import checked_level, checked_threshold
from jaxoutage.quadform._ratio.model import Ratio, without
from jaxoutage.quadform._ratio.quantile import ratio_quantile
from jaxoutage.quadform._ratio.tails import log_ratio_tail
from jaxoutage.quadform._tails.chernoff import log_chernoff
from jaxoutage.quadform._tails.inversion import Level, gamma_quantile
from jaxoutage.quadform._tails.quantile import quantile
from jaxoutage.quadform._tails.values import Method, log_value

__all__ = [
    "Form",
    "Level",
    "Method",
    "Ratio",
    "checked_level",
    "checked_threshold",
    "gamma_quantile",
    "log_chernoff",
    "log_ratio_tail",
    "log_value",
    "norm_form",
    "quantile",
    "ratio_quantile",
    "without",
]
