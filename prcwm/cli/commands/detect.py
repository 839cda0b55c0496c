"""`prcwm detect`: verdicts on a few files, without Ray."""

import argparse
import json
import sys
from typing import Any

from prcwm.cli import options
from prcwm.cli.main import Commands
from prcwm.cli.verdicts import verdict_words, what_else_to_try


def register(commands: Commands) -> None:
    parser = commands.add_parser(
        "detect",
        help="look for the watermark in a few images, without Ray",
        description="Print a verdict for each image. For many images, use `prcwm scan`.",
    )
    parser.add_argument("images", metavar="IMAGE", nargs="+", help="a file, folder or glob")
    options.add_detection_options(parser)
    parser.add_argument("--json", action="store_true", help="one JSON line an image")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from prcwm.cli.summary import printable
    from prcwm.pipelines.detect import detect_files

    settings, any_verdict, any_unmarked = options.detection_settings(args), False, False
    for row in detect_files(args.images, args.keys, settings):
        any_verdict |= row["status"] == "ok"
        any_unmarked |= row["watermarked"] is False
        words = verdict_words(row, name_model=isinstance(settings.model, tuple))
        print(_as_json(row) if args.json else printable(f"{row['id']}: {words}"), flush=True)
    if any_unmarked and (advice := what_else_to_try(settings)):
        print(advice, file=sys.stderr)
    return 0 if any_verdict else 2


def _as_json(row: dict[str, Any]) -> str:
    return json.dumps({**row, "message": None if row["message"] is None else row["message"].hex()})
