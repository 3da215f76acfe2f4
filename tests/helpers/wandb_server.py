"""As much of a W&B server as its client needs to log a run, on loopback."""

import gzip
import http.server
import json
import threading
from contextlib import contextmanager


class Handler(http.server.BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        request = json.loads(gzip.decompress(body) if body[:2] == b"\x1f\x8b" else body)
        if self.server.status != 200:
            return self.answer({"errors": [{"message": "not today"}]}, self.server.status)
        if self.path.endswith("file_stream"):
            history = request.get("files", {}).get("wandb-history.jsonl", {})
            self.server.rows += map(json.loads, history.get("content", ()))
            return self.answer({"exitcode": None, "limits": {}})
        return self.answer({"data": self.graphql(request["query"], request.get("variables") or {})})

    def graphql(self, query, variables):
        if "upsertBucket" in query:
            self.server.runs.append(variables)
            project = {"id": "p", "name": "signsvrg", "entity": {"id": "e", "name": "team"}}
            bucket = {"id": "b", "name": variables.get("name"), "displayName": variables.get("displayName")}
            return {"upsertBucket": {"bucket": bucket | {"project": project, "historyLineCount": 0}, "inserted": True}}
        if "SweepWithRuns" in query:
            return {"project": {"sweep": {"config": self.server.sweep, "runs": {"edges": []}}}}
        if "createAgent" in query:
            return {"createAgent": {"agent": {"id": "agent"}}}
        if "agentHeartbeat" in query:  # the next job, once the agent is idle
            jobs = [] if json.loads(variables["runState"]) or not self.server.jobs else [self.server.jobs.pop(0)]
            return {"agentHeartbeat": {"commands": json.dumps(jobs)}}
        if "createRunFiles" in query:
            return {"createRunFiles": {"runID": "b", "uploadHeaders": [], "files": []}}
        if "viewer" in query:
            return {"viewer": {"id": "u", "entity": "team", "username": "user", "flags": "{}", "teams": {"edges": []}}}
        return {"serverInfo": {"features": []}, "model": {"bucket": None}}

    def answer(self, content, status=200):
        body = json.dumps(content).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@contextmanager
def serving():
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.status, server.runs, server.rows = 200, [], []
        server.sweep, server.jobs = "", []
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield server
        finally:
            server.shutdown()
