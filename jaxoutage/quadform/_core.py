"""All that the layers above may use of `quadform`. Arrays are batch-last, and already valid."""

# ruff: noqa: F401
from jaxoutage.quadform._form import Form
from jaxoutage.quadform._gaussian.eigenbasis import norm_form
from jaxoutage.quadform._general.extremes import extreme_quotient, least_value
from jaxoutage.quadform._general.laplace import mean_log1p, mean_quotient
from jaxoutage.quadform._general.spectrum import Quadratic, Quotient
from jaxoutage.quadform._general.tails import log_odds
from jaxoutage.quadform._public.validation import checked_level, checked_threshold
from jaxoutage.quadform._ratio.model import Ratio, diagonal, without
from jaxoutage.quadform._ratio.quantile import ratio_quantile
from jaxoutage.quadform._ratio.tails import log_ratio_tail
from jaxoutage.quadform._tails.chernoff import log_chernoff
from jaxoutage.quadform._tails.inversion import Level, gamma_quantile
from jaxoutage.quadform._tails.method import Method
from jaxoutage.quadform._tails.quantile import quantile
from jaxoutage.quadform._tails.values import log_value
