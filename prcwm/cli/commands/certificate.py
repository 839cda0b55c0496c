"""`prcwm certificate`: a signing certificate for trying things out."""

import argparse

from prcwm.cli.main import Commands
from prcwm.cli.usage import add_command


def register(commands: Commands) -> None:
    parser = add_command(
        commands,
        "certificate",
        "CHAIN.pem KEY.pem [--name NAME]",
        summary="make a certificate for trying out --sign; nobody else will trust it",
        description="Make a certificate and its key for trying out --sign. Nobody else will "
        "trust it. It never replaces a file.",
        example="prcwm certificate chain.pem signing-key.pem --name 'Example Studio'",
    )
    parser.add_argument("chain", metavar="CHAIN.pem", help="the certificates, for --sign")
    parser.add_argument("private_key", metavar="KEY.pem", help="the secret key, for --sign-key")
    parser.add_argument(
        "--name", default="prcwm trial", help="the provider that it names (default: %(default)s)"
    )
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from prcwm.cli.summary import printable
    from prcwm.credentials.library import require_library

    require_library("`prcwm certificate`")
    from prcwm.credentials.trial import write_trial_certificate

    expires = write_trial_certificate(args.chain, args.private_key, args.name)
    print(printable(f"Wrote {args.chain}, for {args.name!r}, valid until {expires:%Y-%m-%d}."))
    print(printable(f"Wrote {args.private_key}. Keep it secret: whoever has it can sign as you."))
    print(
        "Nobody else will trust this certificate: validators will call its signer unknown. "
        "To publish, get one from an authority on the C2PA's trust list."
    )
    return 0
