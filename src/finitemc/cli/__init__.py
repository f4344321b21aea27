"""The command line."""

import sys
from collections.abc import Sequence

from finitemc._messages import collecting, require
from finitemc.cli.inputs import LIKELIHOODS, NotConvergedError
from finitemc.cli.options import parser

__all__ = ["LIKELIHOODS", "main"]

_INPUT_ERRORS = (OSError, ValueError, TypeError, KeyError, ImportError, RuntimeError)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The status is 2 for bad input, and 1 if the fit does not converge."""
    options = parser().parse_args(arguments)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")  # for consoles without Greek
    with collecting() as options.warnings:
        try:
            if options.plot:
                require("mplhep", "plot")
                if not options.plot.parent.is_dir():
                    folder = str(options.plot.parent)
                    raise FileNotFoundError(
                        f"There is no folder {folder!r} for the plot."
                    )
            status: int = options.command(options)
        except NotConvergedError:
            status = 1
        except _INPUT_ERRORS as error:
            message = error.args[0] if isinstance(error, KeyError) else error
            print(f"finitemc: error: {message}", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            return 130
    for message in dict.fromkeys(options.warnings):
        print(f"finitemc: warning: {message}", file=sys.stderr)
    return status
