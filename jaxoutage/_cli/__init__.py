"""The `jaxoutage` command."""

import sys


def main(arguments: list[str] | None = None) -> int:
    """Run a command line. The status is 0 if done, 1 if refused, 2 if mistyped, 130 on Ctrl-C.

    Without `arguments`, this is the whole process, and it takes charge of Ctrl-C.
    """
    words = sys.argv[1:] if arguments is None else arguments
    name = " ".join(["jaxoutage", *words[:1]])
    farewell = f"{name}: Interrupted." + " Run the same command to resume." * ("sweep" in words[:1])
    try:
        # Everything is imported in here, so that Ctrl-C already works while JAX loads.
        from jaxoutage._cli.interrupt import ending_on_ctrl_c

        with ending_on_ctrl_c(farewell, is_whole_process=arguments is None):
            from jaxoutage._cli.run import run

            if (reason := run(words)) is not None:
                print(f"{name}: {reason}", file=sys.stderr)
        return int(reason is not None)
    except KeyboardInterrupt:
        print(farewell, file=sys.stderr)
        return 130
