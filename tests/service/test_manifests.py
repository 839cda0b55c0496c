"""Finding the manifests of signed outputs, and of signed exports."""

import shutil
import uuid

import pyarrow.parquet as pq
import pytest

import prcwm
from prcwm.credentials.deposit import Deposit
from prcwm.credentials.metadata import own_manifest_store
from prcwm.data.locations import Location
from prcwm.service.manifests import Manifests
from tests.credentials.test_signing import manifest_in
from tests.support.credentials import trial_files
from tests.support.service import FROZEN

ALG = "com.example.prcwm.1"


def manifests_of(output, with_prompts=False):
    return Manifests(prcwm.Originals.open(output).outputs, with_prompts)


@pytest.fixture
def unsigned(tmp_path):
    return shutil.copytree(FROZEN / "generated-0.2", tmp_path / "images")


def test_the_frozen_output_has_its_own_manifests_and_an_exports():
    manifests = manifests_of(FROZEN / "generated-signed", with_prompts=True)
    assert ALG in manifests.algorithms
    for row in pq.read_table(FROZEN / "generated-signed").to_pylist():
        (exported,) = set(manifests.bound_to(row["noise_id"])) - {row["manifest_id"]}
        assert exported.encode() in manifests.store(exported)
        own = own_manifest_store(row["image"]["bytes"], "jpeg")
        assert manifests.store(row["manifest_id"]) == own
        assert manifests.bound_to(row["noise_id"], "com.example.other") == []


def test_manifests_with_a_prompt_are_withheld_unless_prompts_are_revealed(unsigned, caplog):
    folder = unsigned.parent
    prcwm.export(unsigned, folder / "signed", **trial_files(folder), sign_prompt=True)
    data = next((folder / "signed").glob("*.j*g")).read_bytes()
    manifest_id = manifest_in(data, "jpeg")["label"]
    assert manifests_of(unsigned, True).store(manifest_id) == own_manifest_store(data, "jpeg")
    assert manifests_of(unsigned).store(manifest_id) is None
    assert "--reveal prompt" in caplog.text


def test_ids_that_end_in_zeros_and_ids_that_are_not_there(unsigned):
    deposit = Deposit(Location.parse(unsigned))
    values = [bytes([n]) + bytes(15) for n in range(70)]  # more than a row group
    ids = [f"urn:c2pa:{uuid.UUID(bytes=value)}" for value in values]
    for name, value in zip(ids, values, strict=True):
        deposit.add(manifest_id=name, binding=value, binding_alg=ALG, has_prompt=False, store=value)
    deposit.flush()

    manifests = manifests_of(unsigned)
    assert [manifests.bound_to(value, ALG) for value in values] == [[name] for name in ids]
    assert list(map(manifests.store, ids)) == values
    for value in (b"", b"\1", b"\1" + bytes(16), b"\xff" * 16, None):
        assert manifests.bound_to(value) == []
    for name in ("", "urn:c2pa:", f"urn:c2pa:{uuid.UUID(int=1)}", f"urn:c2pa:{'f' * 32}"):
        assert manifests.store(name) is None
