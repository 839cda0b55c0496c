"""The parts of the demo model's recipe. `jobs/recipes/train_demo_model.py` runs them in order."""
