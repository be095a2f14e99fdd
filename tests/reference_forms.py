"""The reference forms, whose values come from 200-bit arithmetic."""

import functools
import json

import numpy as np
from problems import REFERENCE

KINDS = ["logsf", "logcdf", "logpdf"]


@functools.cache
def reference_forms(indefinite=False):
    """Arrays of every field. Forms are padded with empty terms to one length, to compile once."""
    name = "indefinite_forms.json" if indefinite else "quadratic_forms.json"
    cases = json.loads((REFERENCE / name).read_text())
    longest = max(len(case["weights"]) for case in cases)
    fields = {key: np.array([case[key] for case in cases]) for key in ("x", *KINDS)}
    fields["length"] = np.array([len(case["weights"]) for case in cases])
    for key in ("weights", "mean_powers"):
        fields[key] = np.array([np.pad(c[key], (0, longest - len(c[key]))) for c in cases])
    return fields


def arguments(length=None):
    """(x, weights, mean_powers) and the mask of those forms: all, or those of this length."""
    forms = reference_forms()
    chosen = forms["length"] == length if length else forms["length"] > 0
    terms = (forms[key][chosen, :length] for key in ("weights", "mean_powers"))
    return (forms["x"][chosen], *terms), chosen


def log_error(value, expected):
    return abs(np.asarray(value) - expected) / (1 + abs(expected))
