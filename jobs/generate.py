"""A generate job as a script to copy and change. From the repository's root:

ray job submit --working-dir . -- python -m jobs.generate PROMPTS OUTPUT --key KEY
"""

import argparse
import logging

import prcwm


def main() -> None:
    parser = argparse.ArgumentParser(description="Make a watermarked image for each prompt.")
    parser.add_argument("prompts")
    parser.add_argument("output")
    parser.add_argument("--key", required=True, help="where the cluster finds the key")
    parser.add_argument("--model")
    parser.add_argument("--steps", type=int)
    args = parser.parse_args()
    logging.basicConfig(format="%(asctime)s %(message)s")
    logging.getLogger("prcwm").setLevel(logging.INFO)

    summary = prcwm.generate(
        args.prompts, args.output, key=args.key, model=args.model, steps=args.steps
    )
    print(f"{summary.rows} rows in {summary.output}; errors: {summary.errors}")


if __name__ == "__main__":
    main()
