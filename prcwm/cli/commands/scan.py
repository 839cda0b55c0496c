"""`prcwm scan`: images to verdicts."""

import argparse

from prcwm.cli import options
from prcwm.cli.main import Commands
from prcwm.cli.progress import showing_progress
from prcwm.cli.summary import print_summary
from prcwm.cli.usage import add_command


def register(commands: Commands) -> None:
    parser = add_command(
        commands,
        "scan",
        "IMAGES OUTPUT --key KEY [options]",
        summary="look for the watermark in any number of images",
        description="Look for the watermark in any number of images. Run it again to resume.",
        example="prcwm scan uploads verdicts --key my.key --originals images --effort fast",
    )
    parser.add_argument(
        "images",
        metavar="IMAGES",
        help="a folder, glob, tar, zip, Parquet file, list, S3 Inventory or generate output",
    )
    parser.add_argument(
        "output", metavar="OUTPUT", help="a folder for Parquet; local, s3://, gs:// or az://"
    )
    options.add_detection_options(parser)
    parser.add_argument(
        "--skip-done",
        action="append",
        default=[],
        metavar="OUTPUT",
        help="skip the images on which an earlier scan has a verdict; repeat it for several",
    )
    options.add_input_options(parser, "image", keeps=True)
    options.add_job_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from prcwm.pipelines.scan import scan

    with showing_progress("images") as progress:
        summary = scan(
            args.images,
            args.output,
            args.keys,
            originals=args.originals,
            trust=args.trust,
            skip_done=args.skip_done,
            progress=progress,
            settings=options.detection_settings(args),
            **options.input_options(args),
            **options.job_options(args),
        )
    print_summary(summary)
    return 0
