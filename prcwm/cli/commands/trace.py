"""`prcwm trace`: from flagged images to their originals."""

import argparse

from prcwm.cli import options
from prcwm.cli.main import Commands
from prcwm.cli.progress import showing_progress
from prcwm.cli.summary import print_summary
from prcwm.cli.usage import add_command


def register(commands: Commands) -> None:
    parser = add_command(
        commands,
        "trace",
        "VERDICTS ORIGINALS [ORIGINALS ...] OUTPUT [options]",
        summary="find each flagged image's original, and tell a copy from a copied mark",
        description="Compare each flagged image of a scan with the original that has its message. "
        "It needs no key and no model. Run it again to resume.",
        example="prcwm trace verdicts images traced",
    )
    parser.add_argument("verdicts", metavar="VERDICTS", help="the output of scan")
    parser.add_argument(
        "originals", metavar="ORIGINALS", nargs="+", help="outputs of generate, or a glob of them"
    )
    parser.add_argument(
        "output", metavar="OUTPUT", help="a folder for Parquet; local, s3://, gs:// or az://"
    )
    options.add_job_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from prcwm.pipelines.trace import trace

    with showing_progress("images") as progress:
        places = args.verdicts, args.originals, args.output
        summary = trace(*places, progress=progress, **options.job_options(args))
    print_summary(summary)
    return 0
