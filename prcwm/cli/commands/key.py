"""`prcwm key`: make, show and import keys."""

import argparse
import json
import sys
from typing import TYPE_CHECKING

from prcwm.cli.main import Commands
from prcwm.cli.options import given
from prcwm.cli.usage import add_command

if TYPE_CHECKING:
    from prcwm.prc.key import Key

_KEY_HELP = "the key file; local, s3://, gs:// or az://"
_NEW_EXAMPLE = "prcwm key new my.key --code indexed"
_NO_CODE_CHOSEN = (
    "This key has the paper's code, since no --code was given. If you will keep the outputs of "
    "`prcwm generate`, --code indexed hides better and survives far more. "
    'The table "Which code" in docs/keys.md compares the three.'
)


def register(commands: Commands) -> None:
    parser = add_command(
        commands,
        "key",
        "ACTION ...",
        summary="make, show or import a key",
        description="Make, show or import a key. Whoever holds one can both detect and embed.",
        example=_NEW_EXAMPLE,
    )
    actions = parser.add_subparsers(
        title="actions", metavar="ACTION", required=True, prog=parser.prog
    )

    new = add_command(
        actions,
        "new",
        "KEY [options]",
        summary="make a key; never replaces a file",
        description="Make a key. It never replaces a file. Keep it secret, and back it up.",
        example=_NEW_EXAMPLE,
    )
    new.add_argument("key", metavar="KEY", help=_KEY_HELP)
    new.add_argument(
        "--code",
        choices=("indexed", "robust", "paper"),
        help="indexed hides and survives best, and is read against the originals; robust and "
        "paper are read with the key alone (default: paper)",
    )
    parameters = new.add_argument_group("the key's parameters")
    for flag, kind, name, words in (
        ("--message-bits", int, "BITS", "0 for no message (default: 512, or 64 if robust)"),
        ("--fpr", float, "F", "the false-positive rate (default: 1e-9)"),
        ("--sparsity", int, "T", "of the paper's code; higher hides better (default: 3)"),
        ("--latent-size", int, "N", "the size to check against (default: 16384, which is 512 px)"),
    ):
        parameters.add_argument(flag, type=kind, metavar=name, help=words)
    new.set_defaults(run=run_new)

    show = add_command(
        actions,
        "show",
        "KEY [--json]",
        summary="print a key's id and parameters, never its secret",
        description="Print a key's id and parameters, never its secret.",
        example="prcwm key show my.key",
    )
    show.add_argument("key", metavar="KEY", help=_KEY_HELP)
    show.add_argument("--json", action="store_true", help="print one JSON object")
    show.set_defaults(run=run_show)

    convert = add_command(
        actions,
        "import",
        "PICKLE KEY",
        summary="convert a key pickled by the paper's code",
        description="Convert a key that the paper's code has pickled.",
        example="prcwm key import authors.pkl old.key",
    )
    convert.add_argument("pickle", metavar="PICKLE", help="read as data: nothing in it is run")
    convert.add_argument("key", metavar="KEY", help=_KEY_HELP)
    convert.set_defaults(run=run_import)


def run_new(args: argparse.Namespace) -> int:
    from prcwm.prc.key import Key

    key = Key.generate(**given(args, ("code", "message_bits", "fpr", "sparsity", "latent_size")))
    status = _save(key, args.key)
    if args.code is None:
        print(_NO_CODE_CHOSEN)
    return status


def run_import(args: argparse.Namespace) -> int:
    from prcwm.prc.importing import import_key

    return _save(import_key(args.pickle), args.key)


def run_show(args: argparse.Namespace) -> int:
    from prcwm.prc.key import Key

    key = Key.load(args.key)
    if args.json:
        names = ("id", "message_bits", "fpr", "sparsity", "only_length")
        print(json.dumps({name: getattr(key, name) for name in names} | {"code": key.code_name}))
    else:
        _describe(key)
    return 0


def _save(key: "Key", location: str) -> int:
    from prcwm.prc.key import paper_code

    key.save(location)
    _describe(key)
    print(f"Wrote {location}. Keep it secret, and back it up: nothing else finds its marks.")
    if key.needs_originals:
        print("Back up the outputs of `prcwm generate` too: without them, its marks are lost.")
    elif key.sparsity == 2:
        _warn(
            "at sparsity 2, anyone can find the mark in a few dozen latents, without the key. "
            "Use 3 or more unless that is acceptable."
        )
    elif key.only_length and (weak := paper_code(key, key.only_length).weak_rows()):
        _warn(
            f"this key has {weak} repeated or zero generator rows, which show in its latents "
            "without the key. Scan with it, and mark new images with one from `prcwm key new`."
        )
    return 0


def _describe(key: "Key") -> None:
    sizes = f"{key.only_length} values only (imported)" if key.only_length else "any that fits"
    print(f"id            {key.id}")
    print(f"code          {key.code_name}")
    if key.needs_originals:
        print("messages      of any length, kept in the table of originals")
    else:
        print(f"message bits  {key.message_bits} ({key.message_bits // 8} bytes)")
    print(f"fpr           {key.fpr:g}")
    if key.sparsity:
        print(f"sparsity      {key.sparsity}")
    print(f"latent size   {sizes}")


def _warn(text: str) -> None:
    print(f"prcwm: warning: {text}", file=sys.stderr)
