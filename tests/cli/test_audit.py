"""An owner and an auditor, in folders of their own, with a time-stamping authority in a third."""

import json
import shutil
import subprocess
import sys

import pytest

from seqwm_langchain import Key
from tests.audit.chats import BEACON, SOURCE, chats

AUDIT = "audit suspect.jsonl --commitment commitment.json --key-file acme.key --beacon"
AUTHORITY = """
[tsa]
default_tsa = own
[own]
serial = serial
signer_cert = tsa.pem
signer_key = tsa.key
signer_digest = sha256
default_policy = 1.2.3.4.1
digests = sha256
ess_cert_id_alg = sha256
[stamping]
extendedKeyUsage = critical,timeStamping
"""


@pytest.fixture
def auditor(seqwm, key, tmp_path, monkeypatch):
    """The auditor's folder, made current, with all that the owner and the suspect hand over."""
    owner, folder = tmp_path / "owner", tmp_path / "auditor"
    owner.mkdir(), folder.mkdir()
    monkeypatch.chdir(owner)
    key.save("root.key")
    made = seqwm("commit --key-file root.key --labels acme,globex --beacon-source", SOURCE)
    assert made.status == 0 and "Publish" in made.out and "openssl ts -query" in made.out
    assert "forge" in seqwm("derive --key-file root.key --label acme --out acme.key").out
    log = chats(key, 40, label="acme", beacon=BEACON)
    (folder / "suspect.jsonl").write_text("\n".join(map(json.dumps, log)))
    for name in ("commitment.json", "acme.key"):
        shutil.copy(name, folder)
    monkeypatch.chdir(folder)
    return folder


def test_an_auditor_who_never_holds_the_root_key_confirms_a_detection(seqwm, auditor, key):
    run = seqwm(AUDIT, BEACON, "--report", "audit.html")

    assert run.status == 0 and run.text.startswith("Detected.")
    made, left = run.text.split("Checks that you must make")
    assert "4. The p-value pays for every committed key (2)" in made
    for words in ("The commitment predates", f"is {BEACON}", "whole", "did not choose"):
        assert words in left and words in (auditor / "audit.html").read_text("utf-8")
    assert not any(key._secret.hex() in path.read_text("utf-8") for path in auditor.iterdir())
    assert key.derive("acme")._secret.hex() not in run.out + (auditor / "audit.html").read_text(
        "utf-8"
    )
    found = seqwm(AUDIT, BEACON, "--json").json
    assert [check["made"] for check in found["checks"]] == [True] * 4 + [False] * 5
    assert (found["calls"], found["alpha"]) == (240, 1e-6)


def test_a_wrong_beacon_a_wrong_key_and_an_edited_commitment_each_get_their_outcome(seqwm, auditor):
    run = seqwm(AUDIT, BEACON[::-1])
    assert run.status == 1 and "wrong beacon" in run.text

    Key.generate().save("shopped.key")
    run = seqwm(AUDIT.replace("acme", "shopped"), BEACON)
    assert run.status == 2 and "is not in this commitment" in run.err and not run.out

    path = auditor / "commitment.json"
    path.write_text(path.read_text().replace('"alpha":0.000001', '"alpha":0.5'))
    run = seqwm(AUDIT, BEACON)
    assert run.status == 2 and "was edited" in run.err and not run.out


def test_the_owners_own_verify_takes_the_same_beacon(seqwm, auditor):
    (auditor / "labels.txt").write_text("acme\nglobex\n")
    line = "verify suspect.jsonl --key-file ../owner/root.key --among labels.txt --json --beacon"

    assert seqwm(line, BEACON).json["source"] == "acme"


def test_commit_reads_labels_from_a_file_and_overwrites_nothing(seqwm, auditor):
    (auditor / "labels.txt").write_text("globex\n\nacme\n")
    line = ["commit", "--key-file", "../owner/root.key", "--beacon-source"]

    def commit(*more):
        return seqwm("", *line, SOURCE, *more)

    assert commit("--labels-file", "labels.txt", "--out", "again.json", "--json").json["keys"] == 2
    assert (auditor / "again.json").read_bytes() == (auditor / "commitment.json").read_bytes()
    assert "never overwritten" in commit("--labels", "initech").err
    assert "--labels-file" in commit("--labels", "labels.txt", "--out", "new.json").err
    assert "No label" in commit("--out", "new.json").err
    assert not (auditor / "new.json").exists()


def test_the_beacon_source_stays_text_in_the_report(seqwm, auditor):
    source = "<script>alert(1)</script>"
    seqwm("commit --key-file ../owner/root.key --labels acme --out x.json --beacon-source", source)

    assert (
        seqwm(AUDIT.replace("commitment.json", "x.json"), BEACON, "--report", "x.html").status == 0
    )
    assert "<script>" not in (auditor / "x.html").read_text("utf-8")


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs the openssl program")
def test_a_time_stamp_is_checked_against_its_authority(seqwm, auditor, tmp_path, monkeypatch):
    pytest.importorskip("rfc3161_client")
    (authority := tmp_path / "authority").mkdir()
    (authority / "tsa.cnf").write_text(AUTHORITY)
    (authority / "serial").write_text("01\n")
    new_key = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
    for command in (
        f"req -x509 {new_key} -keyout root.key -out root.pem -subj /CN=Root",
        f"req -x509 {new_key} -keyout other.key -out other.pem -subj /CN=Root",
        f"req {new_key} -keyout tsa.key -out tsa.csr -subj /CN=Stamps",
        "x509 -req -in tsa.csr -CA root.pem -CAkey root.key -set_serial 2 -out tsa.pem "
        "-extfile tsa.cnf -extensions stamping",
        "ts -query -data ../auditor/commitment.json -sha256 -cert -out good.tsq",
        "ts -query -data ../auditor/commitment.json -sha256 -out bare.tsq",
        "ts -query -data ../auditor/suspect.jsonl -sha256 -cert -out other.tsq",
        *(
            f"ts -reply -config tsa.cnf -queryfile {n}.tsq -out {n}.tsr"
            for n in ("good", "bare", "other")
        ),
    ):
        subprocess.run(
            ["openssl", *command.split()], cwd=authority, check=True, capture_output=True
        )
    chain = [(authority / name).read_text() for name in ("root.pem", "tsa.pem")]
    (authority / "chain.pem").write_text("".join(chain))
    good = (authority / "good.tsr").read_bytes()
    year = good.index(b"\x18\x0f20") + 5  # The last digit of the stamp's year.
    (authority / "redated.tsr").write_bytes(
        good[:year] + bytes([good[year] ^ 1]) + good[year + 1 :]
    )

    def audit(stamp, root="root.pem"):
        files = "--timestamp", authority / stamp, "--authority", authority / root
        return seqwm(AUDIT, BEACON, "--json", *files)

    found = audit("good.tsr").json
    assert found["stamped_at"] in found["checks"][4]["text"] and found["verdict"] == "detected"
    assert audit("bare.tsr", "chain.pem").json["stamped_at"]
    for run, cause in (
        (audit("other.tsr"), "is of another file"),
        (audit("good.tsr", "other.pem"), "is not signed by"),
        (audit("redated.tsr"), "is not signed by"),
        (audit("good.tsq"), "is no granted RFC 3161 time stamp"),
        (audit("good.tsr", "serial"), "holds no PEM certificate"),
        (seqwm(AUDIT, BEACON, "--timestamp", authority / "good.tsr"), "Give both"),
    ):
        assert run.status == 2 and cause in run.err
    monkeypatch.setitem(sys.modules, "rfc3161_client", None)
    assert "needs the extra `timestamp`" in audit("good.tsr").err
