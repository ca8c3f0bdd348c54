"""A web server and a Google Cloud Storage on loopback, and a gate before any server that fails."""

import json
import re
import threading
import time
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace
from urllib.parse import parse_qsl, unquote, urlsplit

# An answer may be this, for a connection that breaks halfway through the body, or that stalls.
BREAK, STALL = "break", "stall"


@contextmanager
def serving(answer):
    """Serve `answer(request)`, which gives a status, headers and a body.

    The server's `fault(request)` may give another answer first, and its `log` has each request.
    """
    server, over = SimpleNamespace(fault=lambda _: None, log=[]), threading.Event()

    class Handler(BaseHTTPRequestHandler):
        protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

        def respond(self):
            server.log.append(self)
            if (fault := server.fault(self)) == STALL:
                return over.wait()
            self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            status, headers, body = answer(self) if fault in (None, BREAK) else fault
            self.send_response(status)
            for name, value in ({"Content-Length": len(body)} | headers).items():
                self.send_header(name, value)
            self.end_headers()
            self.close_connection, self.sent = fault == BREAK, len(body)
            if self.command != "HEAD":
                self.wfile.write(body[: len(body) // 2] if fault == BREAK else body)

        do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = respond

        def log_message(self, *_):
            pass

    class Server(ThreadingHTTPServer):
        request_queue_size = 64

        def handle_error(self, *_):
            pass

    with Server(("127.0.0.1", 0), Handler) as http:
        threading.Thread(target=http.serve_forever, args=(0.01,), daemon=True).start()
        server.url = f"http://127.0.0.1:{http.server_port}"
        try:
            yield server
        finally:
            over.set()
            http.shutdown()


def relay(url):
    """The answers of another server. The Host stays, and with it an S3 signature."""

    def answer(request):
        with closing(HTTPConnection(urlsplit(url).netloc)) as behind:
            headers = {name: value for name, value in request.headers.items() if name != "Expect"}
            behind.request(request.command, request.path, request.body, headers)
            told = behind.getresponse()
            kept = {name: value for name, value in told.getheaders() if "Transfer" not in name}
            return told.status, kept, told.read()

    return answer


def part_of(content, request):
    if not (span := re.fullmatch(r"bytes=(\d+)-(\d*)", request.headers.get("Range", ""))):
        return 200, {}, content
    start, end = int(span[1]), min(int(span[2] or len(content)) + 1, len(content))
    return 206, {"Content-Range": f"bytes {start}-{end - 1}/{len(content)}"}, content[start:end]


def site(folder, ranges=True):
    """A folder's files, with no listings."""

    def answer(request):
        if not (path := folder / request.path[1:]).is_file():
            return 403 if path.is_dir() else 404, {}, b""
        return part_of(path.read_bytes(), request) if ranges else (200, {}, path.read_bytes())

    return answer


def google_storage():
    """The JSON API, as roles/storage.objectAdmin on the bucket `survey` sees it."""
    objects = {}

    def described(name):
        content, generation = objects[name]
        told = {"name": name, "size": str(len(content)), "generation": generation}
        times = dict.fromkeys(("updated", "timeCreated"), time.strftime("%Y-%m-%dT%H:00:00.000Z"))
        return told | times | {"kind": "storage#object", "bucket": "survey", "etag": generation}

    def stored(name, content):
        objects[name] = content, str(time.time_ns())
        return described(name)

    def listing(prefix="", delimiter=None, **_):
        names = sorted(name for name in list(objects) if name.startswith(prefix))
        deep = {name for name in names if delimiter and "/" in name[len(prefix) :]}
        folders = sorted({name[: name.index("/", len(prefix)) + 1] for name in deep})
        items = [described(name) for name in names if name not in deep]
        return {"kind": "storage#objects", "items": items, "prefixes": folders}

    def answer(request):
        url = urlsplit(request.path)
        query, status = dict(parse_qsl(url.query)), 200
        match [unquote(step) for step in url.path.split("/b/", 1)[1].split("/")]:
            case [bucket, *_] if bucket != "survey":
                status, told = 404, {"error": {"message": "The bucket does not exist."}}
            case [_]:
                status, told = 403, {"error": {"message": "No storage.buckets.get access."}}
            case [_, "o"] if request.command == "POST":
                parts = re.fullmatch(rb"(?s).*?\n\n(\{.*?\})\n--.*?\n\n(.*)\n--.*", request.body)
                told = stored(json.loads(parts[1])["name"], parts[2])
            case [_, "o"]:
                told = listing(**query)
            case [_, "o", name, *_] if name not in objects:
                status, told = 404, {"error": {"message": "No such object."}}
            case [_, "o", name, "rewriteTo", *_, target]:
                told = {"done": True, "resource": stored(target, objects[name][0])}
            case [_, "o", name] if request.command == "DELETE":
                del objects[name]
                return 204, {}, b""
            case [_, "o", name] if query.get("alt") == "media":
                return part_of(objects[name][0], request)
            case [_, "o", name]:
                told = described(name)
        return status, {"Content-Type": "application/json"}, json.dumps(told).encode()

    return answer
