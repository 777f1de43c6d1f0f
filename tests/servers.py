"""Real server and node processes for tests."""

import json
import os
import subprocess
import time

import httpx

import percogrid
from support import COMMAND, wait_for

TOKEN = "a token for tests"


class Processes:
    def __init__(self, folder):
        self.folder, self.started = folder, []

    def start(self, *arguments, prefix=(), token=TOKEN):
        log = self.folder / f"process{len(self.started)}.log"
        environment = {**os.environ, "PERCOGRID_TOKEN": token}
        with log.open("w") as handle:
            command = [*prefix, *COMMAND, *map(str, arguments)]
            process = subprocess.Popen(command, stdout=handle, stderr=handle, env=environment, cwd=self.folder)
        process.log = log
        self.started.append(process)
        return process

    def serve(self, *options, **how):
        told = self.folder / "workspace" / "server.json"
        told.unlink(missing_ok=True)
        process = self.start("serve", "--workspace", "workspace", "--port", 0, "--dask-port", 0, *options, **how)
        wait_for(lambda: told.exists() or process.poll() is not None)
        assert process.poll() is None, process.log.read_text()
        return Served(process, told.parent, json.loads(told.read_text()))

    def close(self):
        for process in self.started:
            process.kill()
            process.wait()


class Served:
    def __init__(self, process, workspace, told):
        self.process, self.workspace, self.url, self.scheduler = process, workspace, told["url"], told["scheduler"]
        if self.url.startswith("http:"):
            self.client = percogrid.Client(self.url, TOKEN)
            self.stranger = httpx.Client(base_url=self.url, trust_env=False, timeout=60)
            self.http = httpx.Client(
                base_url=self.url, headers={"authorization": f"Bearer {TOKEN}"}, trust_env=False, timeout=60
            )

    def actions(self, kind):
        return [
            line["action"] for line in self.http.get("/api/actions?limit=1000").json()[::-1] if line["kind"] == kind
        ]

    def wait_for_workers(self, count):
        wait_for(lambda: time.sleep(0.1) or len(self.http.get("/api/nodes").json()) == count)

    def finished(self, *inputs, **options):
        return self.client.wait(self.client.submit(inputs, **options)["id"], timeout=200)
