"""The PRC watermark, with prcwm's detector and with the paper's. Both mark the same images."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from prcwm.errors import InputError
from prcwm.evaluation.schemes.protocol import Detection
from prcwm.evaluation.shared_model import Images, Latents, SharedModel
from prcwm.models.inversion import FULL_STEPS, invert_order_zero
from prcwm.prc.key import Key
from prcwm.prc.keyfile import KeyMaterial, parameters_of
from prcwm.prc.latents import sample_latent
from prcwm.prc.paper.baseline import paper_detect, paper_verdict
from prcwm.prc.verdict import Verdict
from prcwm.prc.xof import random_bits, xof
from prcwm.watermark.detection.detector import Detector
from prcwm.watermark.originals.originals import Originals
from prcwm.watermark.settings import DetectionSettings

ORIGINALS_PAID = 10_000  # so that a result does not depend on the size of a batch
_USUAL = DetectionSettings()


class _Marker:
    def __init__(
        self, shared: SharedModel, secret: bytes, bits: int, sparsity: int, code: str = "paper"
    ) -> None:
        bits = 0 if code == "indexed" else bits  # its messages are no part of the image
        given = {"message_bits": bits}
        if code == "paper":
            given["sparsity"] = sparsity
        parameters = parameters_of(code, **given)
        self.key = Key(KeyMaterial(parameters, xof(32, secret, "prc", bits, sparsity)))
        self.shared = shared
        self.message_bits = bits
        self.sparsity = self.key.sparsity
        n = math.prod(shared.latent_shape)
        if not self.key.supports(n):
            raise InputError(self.key.why_not(n))
        self.message = np.packbits(random_bits(bits, secret, "prc message")).tobytes()

    def embed(self, prompts: Sequence[str], seeds: Sequence[bytes]) -> Images:
        return self.embed_variants(prompts, seeds)

    def embed_variants(self, prompts: Sequence[str], seeds: Sequence[bytes]) -> Images:
        return self.shared.generate(prompts, self._latents(seeds))

    def _latents(self, seeds: Sequence[bytes]) -> Latents:
        shape = self.shared.latent_shape
        return np.stack([sample_latent(self.key, shape, self.message, seed=each) for each in seeds])

    def _detection(self, verdict: Verdict) -> Detection:
        decoded = verdict.message == self.message if self.message_bits else None
        return Detection(verdict.log10_p, decoded)


class Prc(_Marker):
    """What `prcwm scan` runs. `moved` is another geometry, for the attacks that move pixels.

    An indexed key is read against the images of the latest `embed`, as if among ORIGINALS_PAID.
    """

    def __init__(
        self,
        shared: SharedModel,
        secret: bytes,
        bits: int = 512,
        sparsity: int = 3,
        effort: str = _USUAL.effort,
        geometry: str = _USUAL.geometry,
        code: str = "paper",
        moved: str = "",
    ) -> None:
        super().__init__(shared, secret, bits, sparsity, code)
        run = shared.experiment
        settings = run.detection.replace(effort=effort, geometry=geometry, fpr=run.fpr)
        self._settings = settings
        self._moved = moved
        self._log10_unpaid = 0.0  # for the originals that a detector does not have
        kind = f"{bits} bits, " + (f"t={sparsity}" if self.sparsity else f"{code} code")
        if self.key.needs_originals:
            kind = f"indexed code, paying for {ORIGINALS_PAID:,} originals"
        else:
            self._prepare(settings, None)
        self.setting = f"{kind}; effort {effort}, geometry {geometry}"
        if moved:
            self.setting += f", or {moved} with the size known if pixels move"

    def embed(self, prompts: Sequence[str], seeds: Sequence[bytes]) -> Images:
        images = super().embed(prompts, seeds)
        if self.key.needs_originals:
            model = self._settings.model_ref
            originals = Originals.from_latents(images, self._latents(seeds), model)
            unpaid = max(ORIGINALS_PAID / len(originals), 1)
            self._log10_unpaid = math.log10(unpaid)
            stricter = self._settings.replace(fpr=self.shared.experiment.fpr / unpaid)
            self._prepare(stricter, originals)
        return images

    def detect(self, images: Images) -> list[Detection]:
        return [self._paid(verdict) for verdict in self._detector.detect(images)]

    def detect_moved(self, images: Images) -> list[Detection]:
        return [self._paid(verdict) for verdict in self._searcher.detect(images)]

    def _prepare(self, settings: DetectionSettings, originals: Originals | None) -> None:
        model = self.shared.model
        detector = partial(
            Detector, self.key, originals=originals, settings=settings, diffusion_model=model
        )
        self._detector = self._searcher = detector()
        if self._moved:
            self._searcher = detector(geometry=self._moved, sizes=[self.shared.size])

    def _paid(self, verdict: Verdict) -> Detection:
        log10_p = min(verdict.log10_p + self._log10_unpaid, 0.0)
        return self._detection(replace(verdict, log10_p=log10_p))


class PrcPaper(_Marker):
    """The paper's Detect and, unless `decode` is 0, its Decode.

    `inversion` is "paper", its 50 order-0 steps after `decoder` steps of decoder inversion (the
    authors' code takes 100), or "shared", the one that the rival schemes get.
    """

    def __init__(
        self,
        shared: SharedModel,
        secret: bytes,
        bits: int = 512,
        sparsity: int = 3,
        inversion: str = "paper",
        decoder: int = 0,
        decode: int = 1,
    ) -> None:
        is_papers = inversion == "paper" and decoder >= 0
        is_shared = inversion == "shared" and decoder == 0
        if not (is_papers or is_shared):
            raise InputError(
                "prc-paper takes inversion=shared, or inversion=paper with decoder=0 or more steps."
            )
        super().__init__(shared, secret, bits, sparsity)
        self._is_shared = is_shared
        self._decoder_steps = decoder
        self._decodes = decode
        start = f"{decoder}-step decoder inversion" if decoder else "VAE encoder"
        way = shared.inversion_label if is_shared else f"{start} and {FULL_STEPS} order-0 steps"
        self.setting = f"{bits} bits, t={sparsity}; {way}"
        if not decoder:
            self.setting += ", no decoder inversion"
        self.setting += "; Detect and Decode" if decode else "; Detect alone"

    def detect(self, images: Images) -> list[Detection]:
        latents = self._recover(images)
        fpr = self.shared.experiment.fpr
        if not self._decodes:
            return [Detection(paper_detect(self.key, z, fpr)[1]) for z in latents]
        return [self._detection(paper_verdict(self.key, z, fpr)) for z in latents]

    def _recover(self, images: Images) -> Latents:
        if self._is_shared:
            return self.shared.invert(images)
        model = self.shared.model
        pixels = self.shared.pixels(images)
        if self._decoder_steps:
            encoded = model.invert_decoder(pixels, self._decoder_steps)
        else:
            encoded = model.encode(pixels)
        # Both halves of the paper's guidance take the empty prompt, so one pass gives the same.
        return invert_order_zero(model, encoded, FULL_STEPS, guided=False).cpu().numpy()
