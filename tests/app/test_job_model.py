"""Settings and the arguments of a job: their checks, and the flags, requests and forms that follow from them."""

import inspect
import json
import pickle
import threading
from dataclasses import asdict, replace
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

import percogrid
from percogrid import ProteinSettings, ReadSettings, Settings, UsageError
from percogrid.cli import percogrid as command_line
from percogrid.cli.options import take_settings
from percogrid.engine.settings import settings_from
from percogrid.scheduler.service.requests import JobRequest
from percogrid.scheduler.service.web.field_names import in_form_words


@pytest.mark.parametrize(
    ("kind", "name", "value", "allowed"),
    [
        (Settings, "cpos", 0, "above 0"),
        (Settings, "cpos", float("nan"), "above 0"),
        (Settings, "seed", True, "whole number"),
        (Settings, "iterations", 2.0, "up to 1000"),
        (Settings, "preset", "quick", "classic, sensitive"),
        (Settings, "strict", "no", "true or false"),
        (Settings, "decoy_pattern", "", "not empty"),
        (Settings, "ignore_features", ["a", 1], "text"),
        (ReadSettings, "fragment_charge", None, "from 1 up to 5"),
        (ProteinSettings, "alpha", [0.1, 1], "0.999999"),
        (ProteinSettings, "alpha", [], "above 0"),
    ],
)
def test_a_wrong_setting_is_named_with_what_is_allowed(kind, name, value, allowed):
    part = {ReadSettings: "reading", ProteinSettings: "proteins"}.get(kind)
    with pytest.raises(UsageError, match=f"^{name} .*{allowed}"):
        kind(**{name: value})
    with pytest.raises(UsageError, match=f"^{name} .*{allowed}"):
        settings_from({part: {name: value}} if part else {name: value})


def test_every_wrong_or_unknown_setting_is_named_at_once():
    with pytest.raises(UsageError) as refusal:
        settings_from({"seed": -1, "sead": 1, "proteins": {"alfa": 0.1}, "direction": [["a", float("inf")]]})
    assert all(name in str(refusal.value) for name in ("seed", "'sead'", "'alfa'", "direction"))


def test_equal_settings_are_stored_alike():
    loose = Settings(cpos=2, ignore_features=["b", "a", "b"], proteins=ProteinSettings(alpha=[0.5], beta=[0.2, 0]))
    tidy = Settings(cpos=2.0, ignore_features=("a", "b"), proteins=ProteinSettings(alpha=0.5, beta=(0.0, 0.2)))
    stored = json.dumps(asdict(loose))
    assert stored == json.dumps(asdict(tidy))
    assert '"cpos": 2.0' in stored and '"alpha": 0.5, "beta": [0.0, 0.2]' in stored
    assert settings_from(json.loads(stored)) == pickle.loads(pickle.dumps(loose)) == replace(loose) == tidy


def test_the_flags_have_the_defaults_of_the_settings():
    options = command_line.commands["run"].make_context("run", ["-o", "out"]).params
    assert take_settings(options) == Settings()


def test_the_client_takes_the_fields_of_a_request():
    keywords = inspect.signature(percogrid.Client.submit).parameters
    assert keywords.keys() - {"self"} == JobRequest.model_fields.keys() - {"key"}


@pytest.mark.parametrize("job", [percogrid.run, percogrid.plan, percogrid.infer_proteins])
def test_a_misspelt_keyword_is_refused(job, tmp_path):
    with pytest.raises(TypeError, match="fastq"):
        job("search.pin", tmp_path, fastq="db.fasta")


def test_a_page_names_fields_in_place_of_flags():
    assert in_form_words("--fasta, --no-strict, --seed") == (
        "“FASTA”, “Fail if the error rates cannot be trusted” unticked, seed in “Other settings”"
    )


@pytest.mark.parametrize(
    ("status", "error"),
    [(307, UsageError), (400, UsageError), (503, percogrid.ClusterError), (507, percogrid.StorageError)],
)
def test_the_client_asks_only_its_server_and_raises_by_status(status, error, monkeypatch):
    asked = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            self.send_response(status)
            self.send_header("location", "/elsewhere")
            self.end_headers()
            self.wfile.write(b'{"detail": "the cause"}')

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        url = f"http://127.0.0.1:{server.server_port}"
        monkeypatch.setenv("http_proxy", url)  # a proxy would be asked for the whole URL
        monkeypatch.setenv("no_proxy", "")
        try:
            with pytest.raises(error, match="the cause"):
                percogrid.Client(f"{url}/prefix/", "token").disk()
        finally:
            server.shutdown()
    assert asked == ["/prefix/api/disk"]
