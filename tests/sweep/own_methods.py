"""Functions such as a user would write, which a command can import too."""

import os
import signal

import numpy as np

import jaxoutage as jo


def strongest(channel, eps):
    """The baseline "svd", in NumPy."""
    left, _, right = np.linalg.svd(np.asarray(channel.estimate)[:, [0, 1], [0, 1]])
    return jo.Beams(right.conj().swapaxes(-1, -2)[..., :1], left[..., :1])


def weakest(channel, eps):
    left, _, right = np.linalg.svd(np.asarray(channel.estimate)[:, [0, 1], [0, 1]])
    return jo.Beams(right.conj().swapaxes(-1, -2)[..., 1:], left[..., 1:])


def traceable_wrapper(channel, eps):
    return jo.max_sinr(channel)


def python_wrapper(channel, eps):
    beams = jo.max_sinr(channel)
    return jo.Beams(np.asarray(beams.tx), np.asarray(beams.rx))


def terminated(channel, eps):
    """What a scheduler does to a job that is out of time."""
    os.kill(os.getpid(), signal.SIGTERM)
