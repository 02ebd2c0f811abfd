"""This module holds the command `parsim fit`, and the flags that `parsim submit` shares with it."""

import argparse
import json

from parsim.cli import options
from parsim.cli.running import collect_seldom
from parsim.simulation.launching import launcher
from parsim.simulation.stopping import listening


def register(commands: options.Commands) -> None:
    fit = options.command(commands, "fit", _fit, "Estimate parameters from data.", parallel=True)
    options.add_case(fit)
    fit.add_argument("-o", "--output", required=True, metavar="DIR", help="the folder for the fit")
    add_fit_flags(fit)
    fit.add_argument(
        "--jobs",
        type=options.count,
        default=1,
        metavar="N",
        help="the processes to use on this machine",
    )
    fit.add_argument("--overwrite", action="store_true", help="replace a fit that is in DIR")
    fit.add_argument("--walltime", metavar="H:MM:SS", help="stop before this time is up")
    fit.add_argument("--json", action="store_true", help="print JSON")
    fit.add_argument("--quiet", action="store_true", help="print only warnings and errors")
    fit.add_argument(
        "--format", choices=("png", "pdf", "svg"), default="png", help="the pictures' format"
    )


def add_fit_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("fitting")
    group.add_argument(
        "--starts", type=options.count, metavar="N", help="the number of searches; default: 5"
    )
    group.add_argument(
        "--intervals", choices=("profile", "wald", "none"), help="their kind; default: profile"
    )
    group.add_argument(
        "--posterior", type=_draws, metavar="N", help="also write N draws from the posterior"
    )


def _draws(text: str) -> int:
    return 0 if text == "0" else options.count(text)


def fit_flags(given: argparse.Namespace) -> list[str]:
    """Returns the flags of `add_fit_flags` that were given, to pass them on."""
    values = {name: getattr(given, name) for name in ("starts", "intervals", "posterior")}
    return [f"--{name}={value}" for name, value in values.items() if value is not None]


def _fit(given: argparse.Namespace) -> int:
    collect_seldom()
    # Listening starts before the slow imports, so that an early signal does not kill the fit.
    with listening():
        from parsim.fitting.command import DEFAULT_STARTS, fit_as_requested
        from parsim.fitting.session import FitRequest

        request = FitRequest(
            starts=given.starts or DEFAULT_STARTS,
            intervals=given.intervals or "profile",
            posterior=given.posterior or 0,
            jobs=given.jobs,
            overwrite=given.overwrite,
            walltime=given.walltime,
            quiet=given.quiet or given.json,
            picture_format=given.format,
        )
        report = fit_as_requested(given.case, given.output, given.settings, request)
    if given.json and launcher.is_first_rank():
        print(json.dumps(report))
    return 0 if report["finished"] else options.STOPPED_EARLY
