"""A web server on loopback that fails when told to."""

import re
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server, (path, _, query) = self.server, self.path.partition("?")
        file = server.folder / path.lstrip("/")
        fault = next((next(faults, None) for end, faults in server.faults.items() if path.endswith(end)), None)
        server.failed += fault is not None
        if (server.token and self.headers["X-Token"] != server.token) or query != server.query:
            return self.send_error(403)
        if isinstance(fault, int) or not file.is_file():
            return self.send_error(fault or server.missing)
        body = file.read_bytes()
        asked = re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers["Range"] or "") if server.ranges else None
        if asked:
            body = body[int(asked[1]) : int(asked[2] or len(body)) + 1]
        self.send_response(206 if asked else 200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body[: len(body) // 2] if fault == "cut" else body)

    do_HEAD = do_GET

    def log_message(self, *_):
        pass


class Server(ThreadingHTTPServer):
    request_queue_size = 128


@contextmanager
def serving(folder, *, token=None, ranges=True, query="", missing=404):
    """``server.faults`` maps the end of a path to an iterator of its next answers: a status, or "cut"."""
    with Server(("127.0.0.1", 0), Handler) as server:
        vars(server).update(
            folder=folder, token=token, ranges=ranges, query=query, missing=missing, faults={}, failed=0
        )
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
