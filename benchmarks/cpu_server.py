"""Starting and stopping the CPU test server, and reading its count of tokens."""

import os
import re
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx

ROOT = Path(__file__).parents[1]
HOME = Path(os.environ.get("SEQWM_VLLM_HOME") or ROOT / ".vllm")
_LONGEST_START = 1200  # The first start installs it.
_COUNTERS = {"prompt_tokens": 1, "prefix_cache_hits": -1, "generation_tokens": 1}


@contextmanager
def cpu_server(arguments: Sequence[str] = ()) -> Iterator[str]:
    """Yield the base URL of a server on a free loopback port."""
    port = free_port()
    with tempfile.TemporaryFile("w+") as log:
        server = subprocess.Popen(
            [ROOT / "integrations/vllm/serve.sh", "cpu", *arguments],
            env=os.environ | {"PORT": str(port), "PYTHON": sys.executable},
            stdout=log,
            stderr=subprocess.STDOUT,
            start_new_session=True,
        )
        try:
            deadline = time.monotonic() + _LONGEST_START
            while not _is_up(port):
                if server.poll() is not None or time.monotonic() > deadline:
                    log.seek(0)
                    raise RuntimeError(f"The vLLM server did not start:\n{log.read()[-4000:]}")
                time.sleep(1)
            yield f"http://127.0.0.1:{port}/v1"
        finally:
            with suppress(ProcessLookupError):
                os.killpg(server.pid, signal.SIGKILL)
            server.wait()


async def computed_tokens(base_url: str) -> float:
    """The tokens that the server has run so far, from its own metrics."""
    async with httpx.AsyncClient(timeout=60) as client:
        metrics = (await client.get(base_url.rstrip("/").removesuffix("/v1") + "/metrics")).text
    return sum(
        sign * float(value)
        for name, sign in _COUNTERS.items()
        for value in re.findall(rf"^vllm:{name}_total\S* (\S+)$", metrics, re.MULTILINE)
    )


def free_port() -> int:
    """A loopback port that nothing listens on."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def _is_up(port: int) -> bool:
    try:
        return httpx.get(f"http://127.0.0.1:{port}/health").is_success
    except httpx.TransportError:
        return False
