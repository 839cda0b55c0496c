"""The evaluate job: the paper's experiments on any model, scheme by scheme."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

from prcwm.compat.manifests import SCHEMES_SINCE_0_1
from prcwm.data.images import ImageSource, load_images
from prcwm.data.locations import Location, LocationLike
from prcwm.data.prompts import PromptSource
from prcwm.engine.job import Job, Needs, Row
from prcwm.engine.manifest import Manifest, begun_with
from prcwm.engine.options import RunOptions
from prcwm.engine.run import run_job
from prcwm.engine.status import Summary
from prcwm.errors import InputError, ModelError
from prcwm.evaluation.attacks.catalogue import CODECS, Condition, parse_attack
from prcwm.evaluation.classifier_jobs import detectability, train_classifiers
from prcwm.evaluation.experiment import NUMBERS, Experiment
from prcwm.evaluation.measures import summary as figures
from prcwm.evaluation.measures.summary import DETECTABILITY, SUMMARY
from prcwm.evaluation.presets import PRESETS
from prcwm.evaluation.results import read_entries, stored_rows, write_entries
from prcwm.evaluation.schemes.protocol import Factory
from prcwm.evaluation.schemes.registry import parse_scheme
from prcwm.evaluation.stage import EvaluateStage
from prcwm.evaluation.weights import CHECKPOINTS, INCEPTION, Weights
from prcwm.models.registry import ModelRef
from prcwm.watermark.settings import SAMPLING, DetectionSettings, GenerationSettings

_VARIETY_PROMPTS = 10  # the first ones, on which the variety of images is measured
_BATCH = 4  # prompts at once
_SECONDS_A_ROW = 30  # at the very most, on a GPU
_FEWEST_REFERENCES = 2  # images; FID needs their covariance

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Evaluation:
    summary: Summary
    results: list[Row]  # `_summary.json`; empty in a dry run
    detectability: list[Row]  # `_detectability.json`; empty without classifiers


def evaluate(
    prompts: LocationLike,
    output: LocationLike,
    *,
    preset: str = "standard",
    schemes: Iterable[str | Factory] | str | None = None,
    attacks: Iterable[str] | str | None = None,
    weights: "LocationLike | None" = None,
    reference: "LocationLike | None" = None,
    seed: int | None = None,
    prompt_column: str | None = None,
    id_column: str | None = None,
    encoding: str | None = None,
    limit: int | None = None,
    **options: Any,
) -> Evaluation:
    """Mark, attack and detect an image for each prompt and scheme. Calling it again resumes.

    Args:
        prompts: As for `generate`, with `prompt_column`, `id_column`, `encoding` and `limit`.
        output: A new folder or bucket prefix, or this job's own.
        preset: `quick`, `standard` or `paper`. It supplies whatever is left out.
        schemes: Each is `name:option=value:…`, or a class (`schemes.protocol.Scheme`).
        attacks: Each is `name:strength:…`.
        weights: A folder of published weights: for schemes, quality measures and codecs.
        reference: The images that FID is measured against.
        seed: Repeats the keys and images in another job.
        options: `model`, `steps`, `guidance`, `fpr` and `reader`; the numbers of `Experiment`,
            such as `attack_steps`; and the fields of `RunOptions`.

    Raises:
        InputError: A setting or input cannot work, or differs from what `output` was begun with.
        JobError: The job stopped. Its finished shards are kept.
    """
    if preset not in PRESETS:
        raise InputError(f"--preset is one of {', '.join(PRESETS)}, not {preset!r}.")
    usual = PRESETS[preset]
    chosen = {name: options.pop(name, usual.get(name)) for name in (*SAMPLING, *NUMBERS)}
    generation = GenerationSettings.take(chosen)
    detection = DetectionSettings(fpr=options.pop("fpr", None), reader=options.pop("reader", None))
    run_options = RunOptions(**options)
    found = Weights.open(weights)
    if attacks is None:
        conditions = _conditions(usual["attacks"], found)
    else:
        conditions = _conditions(_listed(attacks))
    location = Location.parse(output)
    begun = begun_with(location)
    if schemes is None:
        schemes = _preset_schemes(usual["schemes"], begun, found, generation.model_ref)
    specs = tuple(map(parse_scheme, _listed(schemes)))
    if not specs:
        raise InputError("an evaluation needs at least one scheme.")
    references = None if reference is None else _references(reference, found)
    limit = usual["limit"] if limit is None else limit
    source = PromptSource(
        prompts, prompt_column=prompt_column, id_column=id_column, encoding=encoding, limit=limit
    )
    generation = generation.pinned(begun)
    detection = detection.replace(model=generation.model).pinned()
    numbers = {name: value for name, value in chosen.items() if value is not None}
    experiment = Experiment(generation, detection, specs, conditions, found, **numbers)

    def stage_for(manifest: Manifest) -> EvaluateStage:
        nonce = manifest.nonce if seed is None else f"seed {seed}"
        usable = [record for record in source if not record.error]
        if experiment.classifier_images:
            texts = [record.prompt for record in usable]
            train_classifiers(experiment, texts, location, nonce, run_options)
        first = frozenset(record.id for record in islice(usable, _VARIETY_PROMPTS))
        return EvaluateStage(experiment, location, nonce, first)

    settings = {**experiment.record(), "seed": seed, "limit": limit}
    settings["reference"] = references and str(references.location)
    needs = _needs(experiment, run_options.batch_size or _BATCH)
    finish = partial(write_summaries, experiment, references)
    job = Job("evaluate", source, location, stage_for, settings, needs, finish, experiment.upgraded)
    summary = run_job(job, run_options)
    results = read_entries(location / SUMMARY) or []
    classifiers = read_entries(location / DETECTABILITY) or []
    return Evaluation(summary, results, classifiers)


def _references(location: LocationLike, weights: Weights) -> ImageSource:
    if INCEPTION not in weights.names:
        raise InputError(f"--reference is for FID, which needs {INCEPTION} in --weights.")
    images = ImageSource(location)
    if len(list(islice(images, _FEWEST_REFERENCES))) < _FEWEST_REFERENCES:
        raise InputError(
            f"FID needs at least {_FEWEST_REFERENCES} images in --reference, and does best with "
            "thousands."
        )
    return images


def _needs(experiment: Experiment, batch_size: int) -> Needs:
    """The usual deadline grows by the time that one batch can take."""
    images_a_scheme = len(experiment.conditions) + experiment.variety_images
    rows = batch_size * len(experiment.schemes) * images_a_scheme
    deadline = Needs.deadline + _SECONDS_A_ROW * rows
    return Needs(gpu=True, cpus=8, batch_size=_BATCH, shard_rows=2 * _BATCH, deadline=deadline)


def _listed(given: Any) -> list[Any]:
    if isinstance(given, str):
        return [word.strip() for word in given.split(",")]
    return list(given)


def _preset_schemes(
    names: Sequence[str], begun: Mapping[str, Any], weights: Weights, model: ModelRef
) -> list[str]:
    """Less those that cannot run here. A job that was begun with fewer resumes with those."""
    earlier = [name for name in names if name not in SCHEMES_SINCE_0_1]
    if begun.get("schemes") == earlier:
        return earlier
    kept = []
    for name in names:
        try:
            if name in CHECKPOINTS and parse_scheme(name).checkpoints:
                weights.checkpoints(name, model)
            kept.append(name)
        except ModelError as error:
            _log.warning("not measured: %s", error)
    return kept


def _conditions(attacks: Iterable[str], weights: Weights | None = None) -> tuple[Condition, ...]:
    """Given `weights`, the codecs that it lacks are left out, as a preset wants."""
    conditions = dict.fromkeys(
        condition for attack in attacks for condition in parse_attack(attack)
    )
    absent = [
        condition
        for condition in conditions
        if weights and condition.attack in CODECS and not weights.codec(condition)
    ]
    if absent:
        names = ", ".join(f"{condition.attack}:{condition.strength:g}" for condition in absent)
        _log.warning("not measured, for want of their --weights: %s", names)
    return tuple(condition for condition in conditions if condition not in absent)


def write_summaries(
    experiment: Experiment, reference: ImageSource | None, output: Location
) -> None:
    groups = figures.grouped(stored_rows(output))
    fid = None if reference is None else _frechet(experiment, reference)
    write_entries(output / figures.QUALITY, figures.quality_table(groups, fid))
    if experiment.classifier_images:
        settings = {scheme: rows[0]["setting"] for (scheme, _, _), rows in groups.items()}
        entries = [e | {"setting": settings.get(e["scheme"])} for e in detectability(output)]
        write_entries(output / figures.DETECTABILITY, entries)
    write_entries(output / figures.SUMMARY, figures.summarize(groups, experiment.fpr, fid))


def _frechet(experiment: Experiment, reference: ImageSource) -> figures.Fid:
    from prcwm.evaluation.measures.networks import load_inception
    from prcwm.evaluation.measures.quality import Frechet, Quality
    from prcwm.models.devices import choose_device

    _log.info("reading the reference images for FID")
    quality = Quality(load_inception(experiment.weights, choose_device()))
    features = []
    for loaded in load_images(reference):
        if loaded.image is None:
            _log.warning("reference image %r is left out: %s", loaded.ref.id, loaded.error)
        else:
            (row,) = quality.measure([loaded.image], [""], in_full=False)
            features.append(row["inception_features"])
    if len(features) < _FEWEST_REFERENCES:
        raise InputError(
            f"FID needs {_FEWEST_REFERENCES} or more images in {reference.location}. "
            "Add some, and rerun."
        )
    return Frechet(features)
