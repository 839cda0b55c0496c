"""What is special about S3 stores without conditional writes. The contract has the rest."""

import pytest

from prcwm.errors import StorageError
from tests.support.s3 import in_turn
from tests.support.stores import on

NOT_IMPLEMENTED = (501, {}, b"<Error><Code>NotImplemented</Code></Error>")


@on("no conditions")
def test_the_lack_of_conditions_is_learned_and_said_once(store, relay, caplog):
    methods = []
    relay.fault = lambda method, path: methods.append(method)
    for name in "abc":
        (store / name).write_bytes(b"x", overwrite=False)
    assert methods.count("PUT") == 1 + 3
    assert caplog.text.count("has no conditional writes") == 1


@on("no conditions")
def test_a_write_whose_answer_was_lost_is_not_taken_for_anothers(store, relay):
    relay.fault = in_turn(None, "lose answer", method="PUT")
    (store / "f").write_bytes(b"mine", overwrite=False)
    assert (store / "f").read_bytes() == b"mine"
    assert relay.injected == ["lose answer"]


@on("moto")
def test_a_store_that_lacks_something_else_is_not_blamed_on_credentials(store, relay, caplog):
    relay.fault = lambda method, path: NOT_IMPLEMENTED if method == "PUT" else None
    with pytest.raises(StorageError, match="lacks something") as refusal:
        (store / "f").write_bytes(b"x", overwrite=False)
    assert "credentials" not in str(refusal.value)
    assert "conditional" not in caplog.text
