"""A calibrate job as a script to copy and change. From the repository's root:

ray job submit --working-dir . -- python -m jobs.calibrate PROMPTS OUTPUT --model MODEL
"""

import argparse

import prcwm
from prcwm.pipelines.calibrate import DEFAULT_TRAIN_STEPS


def main() -> None:
    parser = argparse.ArgumentParser(description="Train a reader for a model.")
    parser.add_argument("prompts")
    parser.add_argument("output")
    parser.add_argument("--model")
    parser.add_argument("--limit", type=int)
    parser.add_argument("--train-steps", type=int, default=DEFAULT_TRAIN_STEPS)
    args = parser.parse_args()

    result = prcwm.calibrate(
        args.prompts, args.output, model=args.model, limit=args.limit, train_steps=args.train_steps
    )
    print(f"ρ on held-out images: {result.rho:.3f}")


if __name__ == "__main__":
    main()
