"""A loopback stand-in for LangSmith, for the real tracer and the real SDK.

Example:
    with LangSmithServer() as server:
        client = server.client()
        agent.invoke(inputs, {"callbacks": [LangChainTracer(client=client, project_name="p")]})
        client.flush()
        server.uploads  # Every byte that was sent, decompressed.
"""

import json
import threading
import uuid
from datetime import UTC, datetime, timedelta
from email import message_from_bytes
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit

import zstandard
from langsmith import Client

API_KEY = "stand-in-api-key"
_INFO = {
    "version": "0.18.0",
    "instance_flags": {"zstd_compression_enabled": True},
    "batch_ingest_config": {
        "use_multipart_endpoint": True,
        "scale_up_qsize_trigger": 1000,
        "scale_up_nthreads_limit": 2,
        "scale_down_nempty_trigger": 4,
        "size_limit": 100,
        "size_limit_bytes": 20_000_000,
    },
}


class LangSmithServer:
    """Stores the runs it is sent, and serves them through the query API.

    Attributes:
        url: Its address, once entered.
        uploads: The bodies of all ingest requests, decompressed and joined.
        operations: Each `post` and `patch`, in order of arrival.
        runs: The runs by id, with their operations merged.
        queries: The body of each query.
        refusals: How many of the next queries get a 429.
        is_old: Whether it has only the query route of the releases before 0.16.
    """

    def __init__(self, page_size=100):
        self.page_size = page_size
        self.uploads = b""
        self.operations = []
        self.runs = {}
        self.queries = []
        self.refusals = 0
        self.is_old = False
        self._clients = []
        self._lock = threading.Lock()

    def __enter__(self):
        self._http = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self._http.stand_in = self
        self.url = f"http://127.0.0.1:{self._http.server_port}"
        threading.Thread(target=self._http.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.flush()
        self._http.shutdown()
        self._http.server_close()

    @property
    def environment(self):
        """The variables that point a default client, in any process, at this server."""
        return {"LANGSMITH_ENDPOINT": self.url, "LANGSMITH_API_KEY": API_KEY}

    def client(self, api_key=API_KEY, **options):
        """A real client that talks to this server."""
        self._clients.append(Client(api_url=self.url, api_key=api_key, **options))
        return self._clients[-1]

    def flush(self):
        """Wait until its clients have sent everything."""
        for client in self._clients:
            client.flush()

    def answer(self, method, url, headers, body):
        """The status and JSON body of the response to a request."""
        path = url.path.removeprefix("/api/v1")
        if path == "/info":
            return 200, _INFO
        if headers["x-api-key"] != API_KEY:
            return 401, {"detail": "Invalid token"}
        with self._lock:
            if path == "/sessions":
                return 200, self._projects(parse_qs(url.query)["name"][0])
            if path == "/runs/query":
                return self._old_query(json.loads(body))
            if path == "/api/v2/runs/query" and not self.is_old:
                return self._query(json.loads(body))
            if not path.startswith("/runs"):
                return 404, {"detail": "Not found"}
            self.uploads += body
            for operation, run in _operations(method, path, headers["content-type"], body):
                self.operations.append({"operation": operation, **run})
                known = self.runs.setdefault(run["id"], {})
                known |= {field: value for field, value in run.items() if value is not None}
            return 202, {}

    def _projects(self, name):
        if all(run.get("session_name") != name for run in self.runs.values()):
            return []
        made = datetime.now(UTC).isoformat()  # As after a migration, its runs are older.
        ids = {"id": _project_id(name), "tenant_id": _project_id("")}
        return [{"name": name, "reference_dataset_id": None, "start_time": made, **ids}]

    def _old_query(self, query):
        since, until = _time(query["start_time"]), _time(query["filter"].split('"')[1])
        runs = [run for run in self.runs.values() if since <= _time(run["start_time"]) <= until]
        return 200, {"runs": runs, "cursors": {}}

    def _query(self, query):
        self.queries.append(query)
        if not 1 <= query.get("page_size", 100) <= 1000:
            return 400, {"detail": "page_size must be between 1 and 1000"}
        now = datetime.now(UTC)
        since = _time(query.get("min_start_time") or (now - timedelta(days=1)).isoformat())
        until = _time(query.get("max_start_time") or now.isoformat())
        if until - since > timedelta(days=401):
            return 400, {"detail": "time_range duration exceeds maximum of 401 days"}
        if self.refusals:
            self.refusals -= 1
            return 429, {"detail": "Rate limit exceeded."}
        runs = [
            run
            for run in self.runs.values()
            if _project_id(run.get("session_name", "")) in query["project_ids"]
            and since <= _time(run["start_time"]) <= until
        ]
        runs.sort(key=lambda run: run["start_time"], reverse=True)
        start = int(query.get("cursor") or 0)
        end = start + min(query.get("page_size", 100), self.page_size)
        fields = {"id", *(field.lower() for field in query.get("selects", ()))}
        items = [{k: v for k, v in _as_queried(r).items() if k in fields} for r in runs[start:end]]
        return 200, {"items": items, "next_cursor": str(end) if end < len(runs) else None}


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"  # Connections stay open, as they do with the real service.
    disable_nagle_algorithm = True

    def do_GET(self):
        body = self._body()
        if self.headers["content-encoding"] == "zstd":
            body = zstandard.ZstdDecompressor().stream_reader(body, read_across_frames=True).read()
        answer = self.server.stand_in.answer
        status, reply = answer(self.command, urlsplit(self.path), self.headers, body)
        data = json.dumps(reply).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        self.wfile.write(data)

    do_POST = do_PATCH = do_GET

    def log_message(self, *_):
        pass

    def _body(self):
        if self.headers["transfer-encoding"] != "chunked":
            return self.rfile.read(int(self.headers["content-length"] or 0))
        body = b""
        while size := int(self.rfile.readline(), 16):
            body += self.rfile.read(size + 2)[:-2]
        self.rfile.readline()
        return body


def _operations(method, path, content_type, body):
    if path == "/runs/batch":
        return [(name, run) for name, runs in json.loads(body).items() for run in runs]
    if path != "/runs/multipart":
        return [(method.lower(), json.loads(body))]
    runs = {}
    for part in message_from_bytes(f"Content-Type: {content_type}\n\n".encode() + body).walk():
        operation, *rest = part.get_param("name", "", "content-disposition").split(".")
        if operation in ("post", "patch"):
            value = json.loads(part.get_payload(decode=True))
            runs.setdefault((operation, rest[0]), {}).update(
                {rest[1]: value} if rest[1:] else value
            )
    return [(operation, run) for (operation, _), run in runs.items()]


def _as_queried(run):
    metadata = run.get("extra", {}).get("metadata", {})
    return run | {
        "run_type": run["run_type"].upper(),
        "parent_run_ids": [part[22:] for part in run["dotted_order"].split(".")[:-1]],
        "metadata": metadata,
        "thread_id": metadata.get("thread_id"),
    }


def _project_id(name):
    return str(uuid.uuid5(uuid.NAMESPACE_OID, name))


def _time(text):
    time = datetime.fromisoformat(text)
    return time if time.tzinfo else time.replace(tzinfo=UTC)
