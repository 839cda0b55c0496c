"""`prcwm status`: how far a job has come."""

import argparse
import json
from dataclasses import asdict

from prcwm.cli.main import Commands
from prcwm.cli.summary import print_status
from prcwm.cli.usage import add_command


def register(commands: Commands) -> None:
    parser = add_command(
        commands,
        "status",
        "OUTPUT [--json]",
        summary="show how far a job has come",
        description="Show how far a job has come. It reads the output alone, and needs no cluster.",
        example="prcwm status verdicts",
    )
    parser.add_argument("output", metavar="OUTPUT", help="the output of a job")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from prcwm.engine.status import read_status

    status = read_status(args.output)
    if args.json:
        derived = ("shards", "inputs", "finished", "rate", "seconds_left")
        print(json.dumps(asdict(status) | {name: getattr(status, name) for name in derived}))
    else:
        print_status(status)
    return 0
