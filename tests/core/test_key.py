import hmac
import stat
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from seqwm_langchain import InputError, Key, Watermark
from seqwm_langchain.verification.options import candidates
from tests.conftest import seeded_key
from tests.core.leaks import assert_holds_no_key


def test_a_saved_key_is_private_and_reads_back(tmp_path, key, monkeypatch):
    key.save(path := tmp_path / "seqwm.key")
    monkeypatch.setenv("SEQWM_KEY", path.read_text())
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert Key.from_file(path) == Key.from_env() == key


def test_a_key_file_is_never_overwritten(tmp_path, key):
    key.save(path := tmp_path / "seqwm.key")
    with pytest.raises(InputError, match="never overwritten"):
        Key.generate().save(path)
    assert Key.from_file(path) == key


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_key_file_saved_by_another_editor_reads(tmp_path, key, encoding):
    (path := tmp_path / "key").write_text(f" seqwm1-{key._secret.hex().upper()}\r\n", encoding)
    assert Key.from_file(path) == key


@pytest.mark.parametrize(
    "secret",
    [
        bytes(32),
        bytes(range(32)),
        b"correct horse battery staple 123",
        seeded_key(0)._secret[:16] * 2,
        seeded_key(0)._secret[:31],
        "hunter2",
        "",
        None,
    ],
)
def test_weak_and_malformed_keys_are_refused(secret):
    with pytest.raises(InputError, match="seqwm keygen"):
        Key(secret)


def test_random_keys_are_not_taken_for_weak_ones():
    assert len({seeded_key(seed) for seed in range(5000)}) == 5000


@given(st.binary(max_size=80))
def test_any_other_file_is_refused_with_advice(tmp_path_factory, content):
    (path := tmp_path_factory.getbasetemp() / "foreign").write_bytes(content)
    with pytest.raises(InputError, match="seqwm keygen"):
        Key.from_file(path)


def test_a_missing_key_is_named(tmp_path):
    with pytest.raises(InputError, match="SEQWM_KEY is not set"):
        Key.from_env()
    with pytest.raises(InputError, match="Cannot read the key file"):
        Key.from_file(tmp_path / "absent")
    with pytest.raises(InputError, match="no default key"):
        Watermark(None)


def test_no_repr_or_error_shows_the_key(key):
    text = key._secret.hex()
    shown = [repr(key), str(key), repr(Watermark(key))]
    for misuse in (Key.from_file, Watermark, lambda text: Key(text + "0")):
        with pytest.raises(InputError) as raised:
            misuse(text)
        shown.append(str(raised.value))
    assert not any(text[:12] in each for each in shown)


@given(st.lists(st.binary(max_size=200)))
def test_the_batched_hmac_is_the_standard_one(messages):
    key = seeded_key(1)
    standard = [hmac.digest(key._secret, message, "sha256") for message in messages]
    assert key.hmac_each(messages) == b"".join(standard)


KEY_FILES = [
    '"{key}"',
    "'{key}'\n",
    "# Production\n{key}  # since May\n",
    "SEQWM_KEY={key}",
    "SEQWM_KEY={digits}",
    'export SEQWM_KEY="{key}"\r\n',
    "SEQWM_KEY: '{key}'",
    "OTHER_SECRET={other}\n# SEQWM_KEY=seqwm1-{other}\nSEQWM_KEY = {key}\nDEBUG=1",
]


@pytest.mark.parametrize("layout", KEY_FILES)
def test_a_key_reads_from_quotes_comments_and_assignments(layout, tmp_path, key, monkeypatch):
    digits, other = key._secret.hex(), seeded_key(1)._secret.hex()
    text = layout.format(key=f"seqwm1-{digits}", digits=digits, other=other)
    (path := tmp_path / "key").write_text(text)
    monkeypatch.setenv("SEQWM_KEY", text)
    assert Key.from_file(path) == Key.from_env() == Key(text) == key


@pytest.mark.parametrize(
    ("layout", "cause"),
    [
        ("seqwm1-{digits}\nseqwm1-{other}", "holds 2 keys"),
        ("seqwm1-{digits:.60}", "cut short"),
        ("\"seqwm1-{digits}'", "stray text"),
        ("# seqwm1-{digits}", "only in a comment"),
        ("OTHER_SECRET={digits}", "does not hold a key"),
    ],
)
def test_any_other_key_file_is_refused_by_cause(layout, cause, tmp_path, key):
    text = layout.format(digits=key._secret.hex(), other=seeded_key(1)._secret.hex())
    (path := tmp_path / "key").write_text(text)
    with pytest.raises(InputError, match=cause) as raised:
        Key.from_file(path)
    assert_holds_no_key(raised.value, key)


@pytest.mark.parametrize("prefix", ["seqwm1-", ""])
@pytest.mark.parametrize(
    "slip",
    [
        Key.from_env,
        Key.from_file,
        lambda text: Key.from_file(Path(text)),
        lambda text: Key(text[:-1]),
        lambda text: Key(text.encode()),
        lambda text: Key(bytes.fromhex(text[-64:]) + b"\n"),
        lambda text: Key(text).save("/no/such/folder/key"),
        lambda text: Key(text).derive(f" {text}"),
        lambda text: Key(text).hmac_each([b"", None]),
        lambda text: candidates([text], None),
        lambda text: candidates(bytes.fromhex(text[-64:]), None),
    ],
)
def test_a_slip_leaves_the_key_in_no_message_and_no_frame(slip, prefix, key):
    with pytest.raises((InputError, TypeError)) as raised:
        slip(prefix + key._secret.hex())
    assert_holds_no_key(raised.value, key)


def test_an_error_without_a_key_keeps_its_traceback(key):
    with pytest.raises(InputError) as raised:
        candidates(key, [], beacon="9f" * 32)
    assert raised.traceback[-1].name == "labels"


def test_a_beacon_is_mixed_in_after_the_label_however_it_was_copied(key):
    assert candidates(key, ["acme"], " 9F3A\n") == {"acme": key.derive("acme").derive("9f3a")}
    assert list(candidates(key, None, "9f3a").values()) == [key.derive("9f3a")]
    for bad in ("", 9000, f"seqwm1-{key._secret.hex()}"):
        with pytest.raises(InputError, match="public random value"):
            candidates(key, None, bad)
