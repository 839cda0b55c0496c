"""Detection: what a verdict may try, the estimators that try it, and the `Detector`."""
