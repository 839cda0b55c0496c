"""`prcwm report`: one HTML page about an output."""

import argparse

from prcwm.cli.main import Commands
from prcwm.cli.usage import add_command


def register(commands: Commands) -> None:
    parser = add_command(
        commands,
        "report",
        "OUTPUT [--to FILE]",
        summary="write one self-contained HTML page about an output",
        description="Write one self-contained HTML page about a job's output.",
        example="prcwm report verdicts",
    )
    parser.add_argument(
        "output", metavar="OUTPUT", help="the output of generate, scan, trace or evaluate"
    )
    parser.add_argument("--to", metavar="FILE", help="default: OUTPUT/_report.html")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from prcwm.data.listing import as_text
    from prcwm.pipelines.report import write_report

    print(as_text(str(write_report(args.output, args.to))))
    return 0
