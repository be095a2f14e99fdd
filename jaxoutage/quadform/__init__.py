"""The distribution of a Gaussian quadratic form, Q = Σ |√w z + m|² with independent z ~ CN(0, 1).

Every function takes the weights w ≥ 0 and the mean powers |m|² as arrays [..., n], and composes
with `jit`, `vmap` and `grad`. With `indefinite=True`, terms may also be subtracted.
"""

from jaxoutage.quadform._public.classical_series import laguerre_cdf, power_series_cdf
from jaxoutage.quadform._public.distribution import cdf, isf, logcdf, logpdf, logsf, pdf, ppf, sf
from jaxoutage.quadform._public.gaussian import from_gaussian
from jaxoutage.quadform._public.truncation import residue_series, terms_needed, truncation_bound

__all__ = [
    "cdf",
    "from_gaussian",
    "isf",
    "laguerre_cdf",
    "logcdf",
    "logpdf",
    "logsf",
    "pdf",
    "power_series_cdf",
    "ppf",
    "residue_series",
    "sf",
    "terms_needed",
    "truncation_bound",
]
