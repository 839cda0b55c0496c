"""`EvaluationReport` at the path that version 0.1 gave it."""

from prcwm.evaluation.report import EvaluationReport

__all__ = ["EvaluationReport"]
