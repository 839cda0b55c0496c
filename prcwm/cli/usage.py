"""The top of a command's `--help`: a one-line usage, what it does, and an example."""

import argparse
import textwrap

from prcwm.cli.main import Commands

_WIDTH = 78  # where argparse wraps the options below, in a terminal of 80 columns


def add_command(
    commands: Commands, name: str, arguments: str, *, summary: str, description: str, example: str
) -> argparse.ArgumentParser:
    """`summary` is its line in the list of commands. `example` has a command on each line.

    Options that are added to the parser itself are shown first, so those are the few that most
    runs need. Put the others in groups.
    """
    parts = [textwrap.fill(description, _WIDTH), "", "example:", textwrap.indent(example, "  ")]
    return commands.add_parser(
        name,
        help=summary,
        usage=f"%(prog)s {arguments}",
        description="\n".join(parts),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
