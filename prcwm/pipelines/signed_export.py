"""Sign the images of a `generate` output on their way out."""

import hashlib
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime
from typing import TYPE_CHECKING

from prcwm.credentials.claims import Claim, binding_of
from prcwm.credentials.deposit import Deposit
from prcwm.credentials.times import made_at
from prcwm.data.outputs import Output
from prcwm.data.pixels.formats import image_format
from prcwm.engine.job import Row
from prcwm.engine.manifest import Manifest
from prcwm.errors import InputError
from prcwm.threads import ordered_map

if TYPE_CHECKING:
    from prcwm.credentials.signing import Signed, Signer

_THREADS = 8  # which hide the wait for a timestamp authority


class SignedExport:
    def __init__(self, output: Output, signer: "Signer") -> None:
        self._output = output
        self._signer = signer
        self._job = Manifest.read(output.location)
        self.deposit = Deposit(output.location)

    def rows(self, columns: list[str]) -> Iterator[Row]:
        """As `Output.rows`, with the signed image, its digest and its `manifest_id`."""
        stored = self._dated_rows(list(dict.fromkeys([*columns, "noise_id"])))
        for row, signed in ordered_map(self._sign, stored, _THREADS):
            wanted = {name: row[name] for name in columns}
            if signed is None:
                yield wanted
                continue
            if binding := binding_of(row):
                self.deposit.add(
                    manifest_id=signed.manifest_id,
                    binding=binding,
                    binding_alg=self._signer.binding_alg,
                    has_prompt=self._signer.with_prompt,
                    store=signed.store,
                )
            yield wanted | {
                "image": {"bytes": signed.data},
                "sha256": hashlib.sha256(signed.data).hexdigest(),
                "manifest_id": signed.manifest_id,
            }

    def _dated_rows(self, columns: list[str]) -> Iterator[tuple[Row, datetime | None]]:
        for part in self._output.parts:
            time = made_at(part, self._job)
            for row in replace(self._output, parts=(part,)).rows(columns):
                yield row, time

    def _sign(self, dated: tuple[Row, datetime | None]) -> tuple[Row, "Signed | None"]:
        row, time = dated
        if not row["image"]:
            return row, None
        data = row["image"]["bytes"]
        if hashlib.sha256(data).hexdigest() != row["sha256"]:
            raise InputError(
                f"the image of {row['id']!r} is not the one that was generated, so it is not "
                f"signed. Restore {self._output.location} from a backup."
            )
        model = self._job.settings.get("model") if self._job else None
        claim = Claim(model, time, row["prompt"], binding_of(row))
        return row, self._signer.sign(data, str(image_format(data)), claim)
