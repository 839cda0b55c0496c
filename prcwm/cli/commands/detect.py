"""`prcwm detect`: verdicts on a few files, without Ray."""

import argparse
import json
from typing import Any

from prcwm.cli import options
from prcwm.cli.main import Commands
from prcwm.cli.verdicts import verdict_words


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

    any_verdict = False
    for row in detect_files(args.images, args.keys, options.detection_settings(args)):
        any_verdict |= row["status"] == "ok"
        line = _as_json(row) if args.json else printable(f"{row['id']}: {verdict_words(row)}")
        print(line, flush=True)
    return 0 if any_verdict else 2


def _as_json(row: dict[str, Any]) -> str:
    return json.dumps({**row, "message": None if row["message"] is None else row["message"].hex()})
