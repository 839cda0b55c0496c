"""`prcwm generate`: prompts to watermarked images."""

import argparse

from prcwm.cli import options
from prcwm.cli.main import Commands
from prcwm.cli.progress import showing_progress
from prcwm.cli.summary import print_summary
from prcwm.cli.usage import add_command
from prcwm.watermark.settings import GenerationSettings

_PASSED_ON = ("message", "watermark", "format", "seed", "images_per_prompt", "row_settings")


def register(commands: Commands) -> None:
    parser = add_command(
        commands,
        "generate",
        "PROMPTS OUTPUT --key KEY [options]",
        summary="make a watermarked image for each prompt",
        description="Make a watermarked image for each prompt. Run it again to resume.",
        example="prcwm generate prompts.txt images --key my.key --model demo",
    )
    parser.add_argument(
        "prompts", metavar="PROMPTS", help="a file, folder or glob; local, s3://, gs:// or az://"
    )
    parser.add_argument(
        "output", metavar="OUTPUT", help="a folder for Parquet; local, s3://, gs:// or az://"
    )
    parser.add_argument("--key", help="a key file from `prcwm key new`")
    parser.add_argument(
        "--message",
        metavar="TEXT",
        help="what each image carries, unless its row has its own (default: nothing under an "
        "indexed key, an id under a robust one, else zeros)",
    )
    look = options.add_model_options(parser, GenerationSettings.model_fields)
    look.add_argument(
        "--no-watermark", dest="watermark", action="store_false", help="make plain images; no --key"
    )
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
