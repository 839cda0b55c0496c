"""`prcwm generate`: prompts to watermarked images."""

import argparse

from prcwm.cli import options
from prcwm.cli.main import Commands
from prcwm.cli.progress import showing_progress
from prcwm.cli.summary import print_summary
from prcwm.watermark.settings import GenerationSettings

_PASSED_ON = ("message", "watermark", "format", "seed", "images_per_prompt", "row_settings")


def register(commands: Commands) -> None:
    parser = commands.add_parser(
        "generate",
        help="make a watermarked image for each prompt",
        description="Make a watermarked image for each prompt. Run it again to resume.",
    )
    parser.add_argument(
        "prompts", metavar="PROMPTS", help="a file, folder or glob; local, s3://, gs:// or az://"
    )
    parser.add_argument(
        "output", metavar="OUTPUT", help="a folder for Parquet; local, s3://, gs:// or az://"
    )
    mark = parser.add_argument_group("the watermark")
    mark.add_argument("--key", help="a key file from `prcwm key new`")
    mark.add_argument(
        "--message",
        metavar="TEXT",
        help="for rows without their own (default: an id if robust, else zeros)",
    )
    mark.add_argument(
        "--no-watermark", dest="watermark", action="store_false", help="make plain images"
    )
    look = parser.add_argument_group("the images")
    options.add_settings(look, GenerationSettings)
    look.add_argument(
        "--images-per-prompt", type=options.positive_int, metavar="N", help="default: 1"
    )
    look.add_argument("--format", choices=("png", "jpeg", "webp"), help="default: png")
    look.add_argument("--seed", type=int, metavar="N", help="make the same images in another job")
    look.add_argument(
        "--row-settings",
        action="store_true",
        help="honour each row's negative_prompt, width, height, steps, guidance and seed",
    )
    options.add_signing_options(parser)
    options.add_input_options(parser, "prompt", "message", keeps=True)
    options.add_job_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from prcwm.pipelines.generate import generate

    with showing_progress("images") as progress:
        summary = generate(
            args.prompts,
            args.output,
            args.key,
            progress=progress,
            **options.given(args, (*_PASSED_ON, *GenerationSettings.model_fields)),
            **options.signing_options(args),
            **options.input_options(args),
            **options.job_options(args),
        )
    print_summary(summary)
    return 0
