"""The command line."""

import argparse
import sys
from collections.abc import Sequence

from finitemc._messages import collecting, require
from finitemc.cli.inputs import NotConvergedError
from finitemc.cli.likelihoods import LIKELIHOODS, NATIVE
from finitemc.cli.options import parser
from finitemc.cli.output import allow_any_encoding
from finitemc.cli.terms import distinct, lines_of, translated

__all__ = ["LIKELIHOODS", "main"]

_INPUT_ERRORS = (OSError, ValueError, TypeError, KeyError, ImportError, RuntimeError)
#: The exit statuses of failures. The last two are the shell's conventions for these signals.
_NOT_CONVERGED = 1
_BAD_INPUT = 2
_INTERRUPTED = 130
_BROKEN_PIPE = 141


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The status is 2 for bad input, and 1 if the fit does not converge."""
    allow_any_encoding()
    options = parser().parse_args(arguments)
    with collecting() as options.warnings:
        try:
            _check_plot(options)
            _check_variance(options)
            status: int = options.command(options)
        except NotConvergedError:
            status = _NOT_CONVERGED
        except BrokenPipeError:  # the reader has seen enough, as in "| head"
            status = _BROKEN_PIPE
        except _INPUT_ERRORS as error:
            message = error.args[0] if isinstance(error, KeyError) else error
            print(f"finitemc: error: {translated(str(message))}", file=sys.stderr)
            return _BAD_INPUT
        except KeyboardInterrupt:
            return _INTERRUPTED
    shown = distinct if options.all_warnings else lines_of
    for message in shown(options.warnings):
        print(f"finitemc: warning: {message}", file=sys.stderr)
    return status


def _check_plot(options: argparse.Namespace) -> None:
    """Fail before the fit, and not after it, if the plot cannot be written."""
    if not options.plot:
        return
    require("mplhep", "plot")
    folder = options.plot.parent
    if not folder.is_dir():
        raise FileNotFoundError(f"There is no folder {str(folder)!r} for the plot.")


def _check_variance(options: argparse.Namespace) -> None:
    if options.mc_variance and options.likelihood == NATIVE:
        raise ValueError(
            "The native likelihood has its own nuisances for the MC, so it takes no "
            "--mc-variance. Leave that out, or choose another --likelihood."
        )
