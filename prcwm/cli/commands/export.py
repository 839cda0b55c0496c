"""`prcwm export`: results as image files, WebDataset tars, CSV or JSON Lines."""

import argparse

from prcwm.cli import options
from prcwm.cli.main import Commands
from prcwm.cli.usage import add_command
from prcwm.cli.verdicts import UNAUTHENTICATED


def register(commands: Commands) -> None:
    parser = add_command(
        commands,
        "export",
        "OUTPUT DEST [options]",
        summary="write an output as image files, WebDataset tars, CSV or JSON Lines",
        description="Write a job's output as image files, WebDataset tars, CSV or JSON Lines.",
        example="prcwm export images pictures\nprcwm export verdicts flagged.csv --flagged",
    )
    parser.add_argument("output", metavar="OUTPUT", help="the output of generate, scan or trace")
    parser.add_argument(
        "destination", metavar="DEST", help="a folder or a file; local, s3://, gs:// or az://"
    )
    parser.add_argument(
        "--format",
        choices=("images", "webdataset", "csv", "jsonl"),
        help="default: by DEST's extension; else images for generate, and csv for the others",
    )
    parser.add_argument("--flagged", action="store_true", help="only a scan's watermarked rows")
    parser.add_argument("--overwrite", action="store_true", help="replace files of the same name")
    options.add_signing_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from prcwm.cli.summary import printable
    from prcwm.data.listing import as_text
    from prcwm.pipelines.export import export

    summary = export(
        args.output,
        args.destination,
        format=args.format,
        flagged=args.flagged,
        overwrite=args.overwrite,
        **options.signing_options(args),
    )
    print(f"Wrote {as_text(summary.destination)} ({summary.format}). Rows: {summary.rows:,}")
    if summary.signer:
        print(printable(f"Signed as {summary.signer}"))
    for remark in summary.remarks:
        print(printable(f"Note: {remark}"))
    if summary.unauthenticated:
        print(
            f"Flagged but {UNAUTHENTICATED}: {summary.unauthenticated:,}. "
            "Their column `authenticated` is false"
        )
    if summary.left_out:
        reason = "Rows that are not flagged" if args.flagged else "Error rows, which have no image"
        print(f"{reason}, left out: {summary.left_out:,}")
    if summary.shards_missing:
        print(f"The job is not finished: {summary.shards_missing:,} of its shards are missing")
    return 0
