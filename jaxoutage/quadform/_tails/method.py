"""The choice between the series and the contour, and how accurate each must be."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxoutage._numerics import checks
from jaxoutage.quadform._contour.rules import Rule, rule_for
from jaxoutage.quadform._form import Form


class Method(NamedTuple):
    """How a tail is computed. It is static under `jit`."""

    name: str = "auto"  # or "series" or "contour"
    terms: int = 40  # of the series, at each pole
    searching: bool = False  # fewer digits, enough to compare candidates but not to report
    indefinite: bool = False  # whether weights may be negative

    @classmethod
    def checked(cls, name: Any, terms: Any, indefinite: bool = False) -> "Method":
        """From the user's arguments `method` and `terms`."""
        checks.require_choice("method", name, ("auto", "series", "contour"))
        return cls(name, checks.as_count("terms", terms), indefinite=indefinite)

    @property
    def rule(self) -> Rule:
        return rule_for(self.indefinite, self.searching)

    def tries_series(self, form: Form) -> bool:
        """Whether "auto" tries the series of one pole. With many terms that would overflow."""
        return self.name == "auto" and not self.indefinite and len(form.weights) <= 128

    @property
    def tolerance(self) -> float:
        """The largest estimated relative error at which the series is trusted."""
        double = checks.real_dtype() == jnp.float64
        if self.name == "series":
            return 1e-6 if double else 1e-3
        return 1e-11 if double else 1e-5
