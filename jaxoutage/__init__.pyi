# The public names. Type checkers read this file, and so does __init__.py, to import them lazily.

from jaxoutage import plot, quadform, sphere
from jaxoutage._design.public.baseline_beams import (
    duality_beams,
    interference_alignment,
    max_sinr,
    maximum_ratio,
    robust_max_sinr,
    svd_beams,
    wmmse,
    zero_forcing,
)
from jaxoutage._design.public.least_power import allocate_power, minimize_power
from jaxoutage._design.public.rate_and_outage import design_beams, minimize_outage
from jaxoutage._design.result import Design
from jaxoutage._files.channels.load import load_channel
from jaxoutage._files.designs.design_file import load_beams, save_design
from jaxoutage._laws import Ellipsoid, Gaussian, Law, empirical, independent_join, independent_sum
from jaxoutage._minimize.api import minimize
from jaxoutage._minimize.constraints import equal
from jaxoutage._minimize.result import Optimum
from jaxoutage._minimize.sqp.status import Status
from jaxoutage._model.beams import Beams
from jaxoutage._model.channel import Channel
from jaxoutage._model.draws import random_channel
from jaxoutage._model.pilots import estimated_channel
from jaxoutage._model.scattering import local_scattering
from jaxoutage._optimize.spheres import smooth_max
from jaxoutage._outage.asymptotics import Decay, outage_decay
from jaxoutage._outage.functions import (
    chernoff_bound,
    leakage,
    log_outage_probability,
    outage_probability,
    outage_rate,
)
from jaxoutage._outage.simulation import Simulation, simulate_outage
from jaxoutage._runtime.settings import configure
from jaxoutage._sweep.api import sweep
from jaxoutage._sweep.statistics import mean_interval, paired_difference
from jaxoutage._sweep.storing.reading import load_sweep
from jaxoutage._sweep.study import study

__version__: str

__all__ = [
    "Beams",
    "Channel",
    "Decay",
    "Design",
    "Ellipsoid",
    "Gaussian",
    "Law",
    "Optimum",
    "Simulation",
    "Status",
    "allocate_power",
    "chernoff_bound",
    "configure",
    "design_beams",
    "duality_beams",
    "empirical",
    "equal",
    "estimated_channel",
    "independent_join",
    "independent_sum",
    "interference_alignment",
    "leakage",
    "load_beams",
    "load_channel",
    "load_sweep",
    "local_scattering",
    "log_outage_probability",
    "max_sinr",
    "maximum_ratio",
    "mean_interval",
    "minimize",
    "minimize_outage",
    "minimize_power",
    "outage_decay",
    "outage_probability",
    "outage_rate",
    "paired_difference",
    "plot",
    "quadform",
    "random_channel",
    "robust_max_sinr",
    "save_design",
    "simulate_outage",
    "smooth_max",
    "sphere",
    "study",
    "svd_beams",
    "sweep",
    "wmmse",
    "zero_forcing",
]
