"""A real S3 server on loopback, with made-up keys, that can be taken away and that logs its requests."""

import logging
import os
import threading
import uuid
from contextlib import contextmanager
from functools import cache

import fsspec

KEY, SECRET = "made-up-key", "made-up-secret-hunter2"


class S3Server:
    """moto in a thread. ``before(method, path)`` is called for each request, and may return a status to fail with."""

    def __init__(self):
        from moto.server import DomainDispatcherApplication, create_backend_app

        os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        self._app = DomainDispatcherApplication(create_backend_app)
        self.requests = []
        self.before = None
        self.port = 0
        self.start()
        self.options = {
            "key": KEY,
            "secret": SECRET,
            "endpoint_url": f"http://127.0.0.1:{self.port}",
            "client_kwargs": {"region_name": "eu-west-1"},
            "config_kwargs": {"retries": {"total_max_attempts": 1}},  # so that the package's own retries are tested
        }
        self.fs = fsspec.filesystem("s3", use_listings_cache=False, **self.options)

    def start(self):
        from werkzeug.serving import make_server

        self._server = make_server("127.0.0.1", self.port, self._serve, threaded=True)
        self.port = self._server.server_port
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()

    def stop(self):
        """Refuse connections until ``start``. The buckets are kept."""
        self._server.shutdown()
        self._server.server_close()

    def bucket(self):
        """Create a bucket, and return its URL."""
        self.fs.mkdir(name := f"bucket-{uuid.uuid4().hex[:8]}")
        return f"s3://{name}"

    def files(self, url):
        """Return the contents of all objects below a URL, by their relative keys."""
        prefix = url.removeprefix("s3://") + "/"
        return {key.removeprefix(prefix): self.fs.cat_file(key) for key in self.fs.find(url)}

    @contextmanager
    def intercepting(self, before):
        self.before = before
        try:
            yield
        finally:
            self.before = None

    def _serve(self, environ, start_response):
        request = environ["REQUEST_METHOD"], environ["PATH_INFO"]
        self.requests.append(request)
        if self.before and (status := self.before(*request)):
            environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0))
            start_response(f"{status} Failure", [("Content-Length", "0")])
            return []
        return self._app(environ, start_response)


@cache
def s3_server():
    """Return this process's server. Use a new ``bucket()`` in each test, and pass ``options`` as storage_options."""
    return S3Server()
