"""The recipe with two tenants, under a real `langgraph dev`, against the simulated vLLM server."""

import json
import os
import shutil
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import httpx
import pytest

from benchmarks.cpu_server import ROOT, free_port
from benchmarks.simulated_vllm import SimulatedVLLM
from seqwm_langchain import verify
from seqwm_langchain.verification.assessment.assess import assess
from tests.helpers import lines

LANGGRAPH = Path(sys.executable).with_name("langgraph")
TENANTS = ["acme", "globex"]
pytestmark = pytest.mark.skipif(not LANGGRAPH.exists(), reason="needs langgraph-cli")


def eventually(condition):
    for _ in range(1200):
        if condition():
            return True
        time.sleep(0.2)
    return False


@contextmanager
def serving(**settings):
    """Yield a function that has one tenant's conversation."""
    port, log = free_port(), Path("server.log")
    offline = {"LANGGRAPH_CLI_NO_ANALYTICS": "1", "LANGGRAPH_NO_VERSION_CHECK": "true"}
    command = [LANGGRAPH, "dev", "--no-browser", "--no-reload", "--port", str(port)]
    command += ["--n-jobs-per-worker", "8"]
    with log.open("w") as output:
        environment = os.environ | offline | settings
        process = subprocess.Popen(command, env=environment, stdout=output, stderr=output)
    client = httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=240)

    def is_up():
        assert process.poll() is None, log.read_text()
        try:
            return client.get("/ok").is_success
        except httpx.HTTPError:
            return False

    def converse(tenant, number, **more):
        run = {"assistant_id": "agent", "input": {"messages": [["user", f"Question {number}"]]}}
        headers = {"Authorization": f"Bearer {tenant}-token"}
        return client.post("/runs/wait", json=run | more, headers=headers)

    try:
        assert eventually(is_up)
        yield converse
    finally:
        client.close()
        process.kill()
        process.wait()


@pytest.fixture
def collector():
    """An OTLP endpoint that keeps what it is sent."""
    received = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            received.append(self.rfile.read(int(self.headers["Content-Length"])))
            self.send_response(200)
            self.end_headers()

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/v1/metrics", received
        server.shutdown()


@pytest.fixture(autouse=True)
def recipe(key, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "integrations/langgraph_service", tmp_path, dirs_exist_ok=True)
    with SimulatedVLLM({"search": 0.5, "summarise": 0.5}, turns=3) as server:
        monkeypatch.chdir(tmp_path)
        monkeypatch.setenv("SEQWM_KEY", key._secret.hex())
        monkeypatch.setenv("VLLM_URL", server.url)
        monkeypatch.setenv("TENANT_TOKENS", "acme:acme-token,globex:globex-token")
        yield


def written(folder):
    return [line for path in sorted(Path(folder).glob("*.jsonl")) for line in lines(path)]


def test_a_shadow_run_is_assessed_and_is_no_evidence(key):
    with serving(SEQWM_SHADOW="1") as converse:
        for number, tenant in enumerate(TENANTS):
            converse(tenant, number).raise_for_status()
        assert eventually(
            lambda: sum(p.read_text().count("\n") for p in Path().glob("shadow/*")) == 8
        )

    found = assess("shadow", budgets=[])

    assert (found.conversations, found.calls) == (2, 6) and found.markable > 0
    assert "label=label" in found.recommendation
    assert verify("shadow", key, among=TENANTS).scored == 0


def test_each_tenant_is_marked_with_its_own_key_and_named_by_it(key, collector):
    endpoint, metrics = collector
    otel = {"OTEL_EXPORTER_OTLP_METRICS_ENDPOINT": endpoint, "OTEL_METRIC_EXPORT_INTERVAL": "500"}
    with serving(**otel) as converse, ThreadPoolExecutor(8) as pool:
        states = {
            t: list(pool.map(lambda n, t=t: converse(t, n).json(), range(8))) for t in TENANTS
        }
        assert converse("stranger", 0).status_code == 401
        posing = {"configurable": {"langgraph_auth_user": {"identity": "globex"}}}
        converse("acme", "posing as globex", config=posing)
        assert eventually(lambda: any(b"seqwm" in body for body in metrics))

    trace = written("traces")
    # The dev server raises on a blocking call, which would leave a step unmarked.
    assert {line["unmarked"] for line in trace} <= {None, "repeated_context"}
    assert sum(line["label"] == "globex" for line in trace) == 24
    assert sorted(m.name for m in verify("traces", key, among=TENANTS).matches) == TENANTS
    assert verify(states["acme"], key, among=TENANTS).source == "acme"
    assert key._secret.hex() not in Path("server.log").read_text() + json.dumps([trace, states])

    for number, part in enumerate((states["globex"][:4], states["globex"][4:])):
        Path(f"leak{number}.jsonl").write_text("\n".join(map(json.dumps, part)))
        command = [sys.executable, "watch.py", f"leak{number}.jsonl"]
        said = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert said.strip() == "24 calls so far. Detected: ['globex']"
