"""A command's files: reading its channel, and guarding what `--out` would replace."""

import argparse
import warnings
from contextlib import suppress
from typing import Any

from jaxoutage._cli.flags import shared
from jaxoutage._files.atomic import PathLike, expand
from jaxoutage._files.channels.load import ChannelFile, read_channel
from jaxoutage._files.designs.design_file import check_design_path, is_design_file
from jaxoutage._sweep.planning.grid import RELATIVE, require_valid

_HOW_TO_READ = ("axes", "variable", "max_bytes")


def reading_arguments(flags: argparse.Namespace) -> dict[str, Any]:
    """The flags that mean nothing without a channel file."""
    return {name: getattr(flags, name) for name in _HOW_TO_READ if getattr(flags, name) is not None}


def read(
    path: PathLike, flags: argparse.Namespace, fixed: dict[str, Any], **more: Any
) -> ChannelFile:
    """The channel, with the variances that the settings in `fixed` give it."""
    variances = {name: fixed[name] for name in (*RELATIVE, *RELATIVE.values()) if name in fixed}
    for name, value in variances.items():  # first, so that the file is not blamed
        require_valid(name, value)
    more |= reading_arguments(flags) | {"serving": flags.serving, "signal": flags.signal}
    try:
        found = read_channel(path, **variances, **more)
    except ValueError:
        if isinstance(variances.get("noise_var"), tuple):
            with warnings.catch_warnings(action="ignore"):
                one_noise: dict[str, Any] = variances | {"noise_var": 1}
                users = read_channel(path, **one_noise, **more).channel.users
            shared.one_or_each("noise_var", variances["noise_var"], users)
        raise
    if 0 in found.channel.batch_shape:
        raise ValueError(f"{path} holds no draws.")
    return found


def add_output_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", metavar="FILE", help="write the beams and their results to a .npz or .mat file")
    add("--force", action="store_true", help="let --out replace a file that is not a design")


def check_design_output(flags: argparse.Namespace, **inputs: PathLike | None) -> None:
    """Refuse an `--out` that cannot be written, or would destroy something other than a design."""
    if flags.out is None:
        return
    require_not_input(flags.out, **inputs)
    check_design_path(flags.out)
    target = expand(flags.out)
    if target.exists() and target.stat().st_size and not (flags.force or is_design_file(target)):
        raise ValueError(
            f"--out {flags.out} exists, and is not a design file. Choose another name, or pass "
            "--force to replace it."
        )


def require_not_input(out: PathLike, **inputs: PathLike | None) -> None:
    for kind, path in inputs.items():
        with suppress(OSError):  # one of them does not exist
            if path is not None and expand(out).samefile(expand(path)):
                raise ValueError(
                    f"--out {out} is the input, and would replace the {kind} file. Choose another "
                    "name."
                )
