"""Exact outage probability and outage-constrained beam design for MIMO interference channels."""

from jaxoutage._files.channels import load_channel
from jaxoutage._files.designs import load_beams, save_design
from jaxoutage._model.beams import Beams
from jaxoutage._model.channel import Channel
from jaxoutage._model.draws import random_channel

__version__ = "0.1.0"

__all__ = [
    "Beams",
    "Channel",
    "load_beams",
    "load_channel",
    "random_channel",
    "save_design",
]
