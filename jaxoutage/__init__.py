"""Exact outage probability and outage-constrained beam design for MIMO interference channels."""

from jaxoutage import quadform
from jaxoutage._files.channels import load_channel
from jaxoutage._files.designs import load_beams, save_design
from jaxoutage._model.beams import Beams
from jaxoutage._model.channel import Channel
from jaxoutage._model.draws import random_channel
from jaxoutage._outage.functions import (
    chernoff_bound,
    leakage,
    log_outage_probability,
    outage_probability,
    outage_rate,
)
from jaxoutage._outage.simulation import Simulation, simulate_outage

__version__ = "0.1.0"

__all__ = [
    "Beams",
    "Channel",
    "Simulation",
    "chernoff_bound",
    "leakage",
    "load_beams",
    "load_channel",
    "log_outage_probability",
    "outage_probability",
    "outage_rate",
    "quadform",
    "random_channel",
    "save_design",
    "simulate_outage",
]
