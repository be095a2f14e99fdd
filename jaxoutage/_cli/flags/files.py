"""A command's files: reading its channel, and writing `--out` without destroying anything."""

import argparse
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import jaxoutage
from jaxoutage._cli.flags.shared import setting_of
from jaxoutage._files.atomic import PathLike, check_output, expand
from jaxoutage._files.channels.load import read_channel
from jaxoutage._files.designs import design_file
from jaxoutage._model.channel import Channel
from jaxoutage._sweep.channels.grid import RELATIVE, require_valid

CHANNELS_HELP = "a .npz, .npy, HDF5 or MATLAB .mat file"


def reading_arguments(flags: argparse.Namespace, *more: str) -> dict[str, Any]:
    """The flags that say how to read a channel file, leaving out those that were not given."""
    names = ("axes", "variable", "max_bytes", *more)
    return {name: getattr(flags, name) for name in names if getattr(flags, name) is not None}


def read(
    path: PathLike, flags: Any, fixed: dict[str, Any], swept: Any = (), *, needs_noise: bool
) -> tuple[Channel, str]:
    """The channel with the variances that the settings in `fixed` give it, and its description.

    `needs_noise` is for least power, which a draw without noise does not have.
    """
    variances = {name: fixed[name] for name in (*RELATIVE, *RELATIVE.values()) if name in fixed}
    for name, value in variances.items():  # first, so that the error is not reported as the file's
        require_valid(name, value)
    per_user = [name for name, value in variances.items() if isinstance(value, tuple)]
    arguments = variances | reading_arguments(flags, "serving", "signal")
    found = read_channel(path, swept, per_user, needs_noise=needs_noise, **arguments)
    if 0 in found[0].batch_shape:
        raise ValueError(f"{path} holds no draws.")
    return found


def add_output_flags(add: Callable[..., None]) -> None:
    add("--out FILE", "write the beams and their results to a .npz or .mat file")
    add("--force", "let --out replace a file that is not a design")


def check_design_output(flags: argparse.Namespace, **inputs: PathLike | None) -> None:
    """Refuse an `--out` that cannot be written, or would destroy something other than a design."""
    if flags.out is None:
        return
    require_not_input(flags.out, **inputs)
    check_output(flags.out, design_file.SUFFIXES)
    target = expand(flags.out)
    has_data = target.exists() and target.stat().st_size
    if has_data and not (flags.force or design_file.is_design_file(target)):
        raise ValueError(
            f"--out {flags.out} exists, and is not a design file. Choose another name, or pass "
            "--force to replace it."
        )


def require_not_input(out: PathLike, **inputs: PathLike | None) -> None:
    for kind, path in inputs.items():
        with suppress(OSError):  # one of the two does not exist
            if path is not None and expand(out).samefile(expand(path)):
                problem = f"--out {out} is the input, and would replace the {kind} file."
                raise ValueError(f"{problem} Choose another name.")


def write_design(out: PathLike | None, design: Any, settings: dict[str, Any]) -> None:
    """Save the design with the settings that made it, if `--out` was given."""
    if out is not None:
        metadata = {setting_of(name): value for name, value in settings.items()}
        design_file.save_design(out, design, jaxoutage_version=jaxoutage.__version__, **metadata)
        print(f"Wrote {out}", flush=True)
