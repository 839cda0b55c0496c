"""Which of an agenda's views are inverted, and in what order. All are paid for, so this is free."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from prcwm.models.shapes import Size
from prcwm.watermark.detection.agenda import Agenda, Step
from prcwm.watermark.detection.estimators import Estimator
from prcwm.watermark.detection.suspected_model import SuspectedModel
from prcwm.watermark.geometry.view import View

# Attention costs the square of the area, and larger pictures come from cameras and upscalers.
_MOST_PIXELS = 2048 * 2048
# Where the reader saw nothing, only the sizes that people pick are worth a try:
_LARGEST_GUESS = 4  # times the model's own area
_CELLS_A_STEP = 2  # every side in the real training images is a multiple of 16 pixels
_VIEWS_A_TURN = 2  # a view and its mirror


def turns_of(
    agenda: Agenda, model: SuspectedModel, inversion: Estimator, choice: Step | None
) -> list[list[Step]]:
    """The steps, in groups of one canvas that are inverted together.

    `choice` is the reader's best step, if any stood out. A step that is likely to settle the image
    goes alone, since the rest are then not needed.
    """
    if not model.reading:
        by_view: dict[View, Step] = {}
        for step in agenda.steps(inversion):
            by_view.setdefault(step.view, step)  # the originals' view set has the others' views
        steps = [step for step in by_view.values() if _is_affordable(step, model)]
        return [[step] for step in steps[:1]] + _by_canvas(steps[1:])

    guesses = [step for step in agenda.plain_steps(inversion) if _is_worth_a_guess(step, model)]
    likely = []
    if choice and _is_affordable(choice, model):
        likely = [replace(choice, estimator=inversion)]
        guesses = [s for s in guesses if not s.view.pose.mirrored and s.view != choice.view]
    taken = {step.view for step in likely + guesses}
    to_originals = [
        step
        for step in agenda.steps_to_originals(inversion)
        if step.view not in taken and _is_affordable(step, model)
    ]
    return [[step] for step in to_originals + likely] + _by_canvas(guesses)


def _is_affordable(step: Step, model: SuspectedModel) -> bool:
    canvas = step.view.pose.canvas
    is_modest = math.prod(canvas) <= max(_MOST_PIXELS, math.prod(model.context.layout.native))
    return (is_modest or _is_named(canvas, model)) and model.can_invert(canvas)


def _is_worth_a_guess(step: Step, model: SuspectedModel) -> bool:
    canvas, layout = step.view.pose.canvas, model.context.layout
    is_round = all(side % (_CELLS_A_STEP * layout.cell) == 0 for side in canvas)
    is_usual = is_round and math.prod(canvas) <= _LARGEST_GUESS * layout.side**2
    is_known = canvas == layout.native or _is_named(canvas, model)
    return (is_usual or is_known) and model.can_invert(canvas)


def _is_named(canvas: Size, model: SuspectedModel) -> bool:
    """Whether the settings or the originals say that images are generated at this size."""
    of_originals = model.proposer.sizes if model.proposer else ()
    return canvas in (*model.context.sizes, *of_originals)


def _by_canvas(steps: Sequence[Step]) -> list[list[Step]]:
    groups = defaultdict[Size, list[Step]](list)
    for step in steps:
        groups[step.view.pose.canvas].append(step)
    return [
        group[start : start + _VIEWS_A_TURN]
        for group in groups.values()
        for start in range(0, len(group), _VIEWS_A_TURN)
    ]
