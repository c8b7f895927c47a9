"""`twinbook key` on a venue that is not running."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.command_line import run_here
from twinbook.engine.errors import InputError
from twinbook.ops.doctor.secrets import check_keys
from twinbook.ops.doctor.target import Target
from twinbook.ops.settings.key_files import add_key, id_in, revoke_key, write_key
from twinbook.replication.access import revocations
from twinbook.replication.access.key_file import KeyFile, read_key_list, read_keys
from twinbook.replication.messages.keys import MAX_REVOKED, Revocations
from twinbook.replication.transport.link import Link


@pytest.fixture
def settings(scratch):
    return scratch.venue.settings


@pytest.fixture
def key(scratch):
    return lambda *words, status=0: run_here("key", *words, "-c", scratch.config, status=status)


def accepted(settings):
    return {each.id for each in read_key_list(settings.keys).keys}


def rewrite_as_release_0_1_0(settings, without=None):
    rows = json.loads(settings.keys.read_text())["keys"]
    kept = [row for row in rows if row["account"] != without]
    settings.keys.write_text(json.dumps({"format_version": 1, "keys": kept}))


@pytest.mark.parametrize("then", ["nothing", "an older copy", "a rewrite by 0.1.0", "a deletion"])
def test_a_revoked_secret_is_never_accepted_again(settings, key, tmp_path, then):
    file, older = settings.account_key_file("trader"), settings.keys.read_bytes()
    (copy := tmp_path / "copy").write_text(f"  {file.read_text()}\n")
    key("revoke", leaked := id_in(file))
    if then == "an older copy":
        settings.keys.write_bytes(older)
    elif then == "a rewrite by 0.1.0":
        rewrite_as_release_0_1_0(settings)
    elif then == "a deletion":
        settings.keys.unlink()
    for holder in (
        ["trader"],
        ["other"],
        ["trader", "--role", "drop-copy"],
        ["--role", "operator"],
    ):
        assert "has been revoked; delete" in key("add", *holder, "--file", copy, status=2).stderr
    key("add", "trader")
    assert id_in(file) in accepted(settings) and leaked not in accepted(settings)
    assert leaked in read_key_list(settings.keys).revoked


def test_a_file_that_release_0_1_0_may_have_revoked_is_not_taken_up_unasked(settings, key):
    leaked = id_in(file := settings.account_key_file("trader"))
    rewrite_as_release_0_1_0(settings, without="trader")
    key("add", "other")
    assert f"twinbook key revoke {leaked}" in key("add", "trader", status=2).stderr
    key("revoke", leaked)
    key("add", "trader")
    assert id_in(file) in accepted(settings) and leaked not in accepted(settings)


def test_a_file_that_was_never_revoked_is_accepted_as_it_is(settings, key):
    write_key(file := settings.account_key_file("desk"))
    own = id_in(file)
    key("add", "desk")
    assert own in accepted(settings)


def test_the_operators_key_is_replaced_and_one_always_remains(settings, key, tmp_path):
    old = id_in(settings.operator_key_file)
    assert "key add --role operator --file" in key("revoke", old, status=2).stderr
    key("add", "--role", "operator", "--file", tmp_path / "spare")
    assert "restart the gateways" in key("revoke", old).stdout
    key("add", "--role", "operator")
    assert id_in(settings.operator_key_file) in accepted(settings) - {old}
    assert "there is no key" in key("revoke", id_in(settings.peer_key_file), status=2).stderr


def test_commands_at_once_take_turns(settings):
    leaked = [add_key(settings, f"desk{number}")[0] for number in range(4)]

    def replace(key):
        revoke_key(settings, key.id)
        try:
            return add_key(settings, key.account)[0]
        except InputError as error:
            assert "accepted already" in str(error)

    with ThreadPoolExecutor(12) as pool:
        added = set(filter(None, pool.map(replace, leaked * 3)))
    assert added == {each for each in read_keys(settings.keys) if "desk" in each.account}
    assert {each.id for each in added} == {
        id_in(settings.account_key_file(each.account)) for each in leaked
    }
    assert read_key_list(settings.keys).revoked == {each.id for each in leaked}


@pytest.mark.parametrize("damage", [None, "", '{"format_version": 1, "keys": [], "revoked": [7]}'])
def test_unreadable_keys_let_nobody_new_in_and_revocations_still_apply(
    settings, tmp_path, caplog, damage
):
    keys = KeyFile(settings.keys, tmp_path)
    (trader,) = keys.of("trader")
    add_key(settings, "desk")
    settings.keys.unlink() if damage is None else settings.keys.write_text(damage)
    assert (keys.of("desk"), keys.of("trader")) == ([], [trader])
    assert "copy the file from another host" in caplog.text
    keys.learn(frozenset([trader.id]))
    assert keys.of("trader") == []
    with pytest.raises(InputError, match="cannot read the keys"):
        KeyFile(settings.keys, tmp_path)


def test_a_damaged_record_stops_a_start_and_doctor_names_it(scratch, settings):
    (folder := settings.node("a").data).mkdir()
    (folder / "revoked.json").write_text("{")
    with pytest.raises(InputError, match=r"revoked\.json.*delete the file"):
        KeyFile(settings.keys, folder)
    (finding,) = check_keys(Target(scratch.config, []))
    assert "a will not start" in finding.advice


def test_the_most_revocations_that_are_kept_fit_in_a_message():
    most = revocations.merged(frozenset(), frozenset(f"{n:012x}" for n in range(MAX_REVOKED + 5)))
    near, far = Link(), Link()
    near.send(Revocations.of(most))
    far.feed(b"".join(near.outgoing))
    assert len(most) == MAX_REVOKED and far.receive().ids == most


def test_a_key_for_several_accounts_is_listed_as_the_first_account_s(settings, key, tmp_path):
    assert "for trader alone" in key("add", "trader", "fund-1", "fund-1").stdout
    secret = (file := settings.secrets / "trader.group").read_text().strip()
    keys = KeyFile(settings.keys, tmp_path)
    first = keys.check("trader", secret)
    assert first.accounts == ("trader", "fund-1") and keys.check("fund-1", secret) is None
    assert "accepted already" in key("add", "trader", "fund-2", status=2).stderr
    assert "accepted already" in key("add", "fund-1", "--file", file, status=2).stderr
    key("add", "fund-2", "--role", "drop-copy", "--file", file, status=2)
    assert (
        "1000 accounts at most"
        in key("add", *map(str, range(999)), "--file", file, status=2).stderr
    )

    key("add", "fund-2", "--file", file)
    assert keys.check("trader", secret).more_accounts == ("fund-1", "fund-2")
    assert keys.is_current(first) and keys.allowing("fund-2") == [first]
    assert "trader, fund-1, fund-2" in key("list").stdout
    rows = json.loads(settings.keys.read_text())["keys"]
    assert [row["account"] for row in rows if row["verifier"] == first.verifier.hex()] == ["trader"]

    key("revoke", first.id)
    assert keys.check("trader", secret) is None and keys.allowing("fund-2") == []
