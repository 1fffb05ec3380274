import hmac
import stat

import pytest
from hypothesis import given
from hypothesis import strategies as st

from seqwm_langchain import InputError, Key, Watermark
from tests.conftest import seeded_key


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
