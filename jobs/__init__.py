"""Scripts for `ray job submit`, to copy and change. The training recipes are in `recipes/`."""

from pathlib import Path

# A recipe is run by its short name, as in `python -m jobs.train_demo_model`.
__path__.append(str(Path(__file__).with_name("recipes")))
