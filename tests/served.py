"""A real `derive serve`, and Chromium to look at it."""

import http.client
import json
import os
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager
from urllib.parse import urlsplit

QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


class Served:
    def __init__(self, process, folder):
        self.process, self.folder = process, folder
        self.url = process.stdout.readline().strip()
        self.port, self.token = urlsplit(self.url).port, self.url.rpartition("=")[2]

    def request(self, path, body=None, **headers):
        """Return the open response. A path without a slash in front gets the token."""
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=120)
        body = json.dumps(body).encode() if isinstance(body, dict) else body
        address = path if path.startswith("/") else f"/{self.token}/{path}"
        connection.request("GET" if body is None else "POST", address, body, {"Connection": "close", **headers})
        return connection.getresponse()

    def json(self, path, body=None):
        with self.request(path, body) as response:
            return response.status, json.load(response)

    def answers(self, task, text, **order):
        with self.request(f"work/{task}", {"name": "model.toml", "text": text, **order}) as response:
            return list(map(json.loads, response))

    def workers(self):
        found = subprocess.run(["pgrep", "-P", str(self.process.pid)], capture_output=True, check=False)
        return list(map(int, found.stdout.split()))

    def stop(self):
        self.process.send_signal(signal.SIGINT if os.name == "posix" else signal.SIGTERM)
        return self.process.wait(30)


@contextmanager
def served(folder, *arguments, **environment):
    """DERIVE_PROGRAM may name another installation, such as that of a wheel."""
    program = [os.environ["DERIVE_PROGRAM"]] if "DERIVE_PROGRAM" in os.environ else [sys.executable, "-Pm", "derive"]
    command = [*program, "serve", *map(str, arguments), "--no-browser"]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, text=True, env=os.environ | environment) as own:
        server = Served(own, folder)
        try:
            yield server
        finally:
            server.stop()


@contextmanager
def chromium():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET)
