"""The `prcwm` command: finds the sub-commands and turns errors into exit statuses."""

import argparse
import os
import pkgutil
import re
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any, TypeAlias

from prcwm.cli import commands
from prcwm.errors import PrcwmError
from prcwm.models.families import SHORT_NAMES
from prcwm.version import __version__

Commands: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"


_LISTING = ("scan", "detect")  # the commands in which these flags take several values
_LISTED = {
    "--size": re.compile(r"\d+[xX×]\d+"),
    "--model": re.compile("|".join(map(re.escape, [*SHORT_NAMES, "demo"]))),
}


class _Parser(argparse.ArgumentParser):
    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Reads `--size 1x2 3x4` as the flag twice. With nargs="+" it would swallow a file too."""
        words: list[str] = []
        for word in sys.argv[1:] if args is None else args:
            value = _LISTED.get(words[-2]) if len(words) > 1 and words[0] in _LISTING else None
            is_listed = value and all(map(value.fullmatch, (words[-1], word)))
            words += [words[-2], word] if is_listed and not os.path.lexists(word) else [word]
        return super().parse_known_args(words, namespace)


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="prcwm",
        description="Watermark diffusion images with a pseudorandom code, and scan for the mark.",
        epilog="Exit status: 0 done, 1 failed, 2 wrong usage or unusable input.",
    )
    parser.add_argument("--version", action="version", version=f"prcwm {__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in pkgutil.iter_modules(commands.__path__):
        import_module(f"{commands.__name__}.{module.name}").register(subparsers)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    args = build_parser().parse_args(argv)
    warnings.filterwarnings("ignore", module=r"PIL\.")  # of broken metadata, which is not needed
    try:
        return int(args.run(args))
    except PrcwmError as error:
        print(f"prcwm: error: {error}", file=sys.stderr)
        return error.exit_status
    except KeyboardInterrupt:
        print("prcwm: interrupted", file=sys.stderr)
        return 1
    except BrokenPipeError:
        # The reader of our output has left, as `head` does. Keep the final flush quiet too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
