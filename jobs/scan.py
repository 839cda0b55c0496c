"""A scan job as a script to copy and change. From the repository's root:

ray job submit --working-dir . -- python -m jobs.scan IMAGES OUTPUT --key KEY
"""

import argparse
import logging

import prcwm


def main() -> None:
    parser = argparse.ArgumentParser(description="Look for the watermark in images.")
    parser.add_argument("images")
    parser.add_argument("output")
    parser.add_argument("--key", action="append", required=True, help="where the cluster finds it")
    parser.add_argument("--model")
    parser.add_argument("--effort")
    args = parser.parse_args()
    logging.basicConfig(format="%(asctime)s %(message)s")
    logging.getLogger("prcwm").setLevel(logging.INFO)

    summary = prcwm.scan(
        args.images, args.output, keys=args.key, model=args.model, effort=args.effort
    )
    flagged = summary.counts.get("watermarked", 0)
    print(f"{flagged} of {summary.rows} images are watermarked; errors: {summary.errors}")


if __name__ == "__main__":
    main()
