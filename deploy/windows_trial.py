"""The jobs of try_wine.sh, for any Windows: `python windows_trial.py RUNS RESULT`.

RESULT is what `percogrid run RUNS` gave on another system. Everything is written into the working folder.
"""

import ctypes
import json
import signal
import subprocess
import sys
import time
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pyarrow as pa

import percogrid
from percogrid.engine import kernels

COMMAND = [sys.executable, "-m", "percogrid"]
PIPES = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
KEYS = {"psms": ["run", "psm_id", "peptide"], "peptides": ["proforma", "is_decoy"], "proteins": ["group"]}
TOLERANCE = 1e-9
# In a group of its own a process can be sent Ctrl-C alone, but ignores it unless told otherwise.
HEEDING_CTRL_C = """
import ctypes, percogrid.cli
ctypes.windll.kernel32.SetConsoleCtrlHandler(None, False)
percogrid.cli.main()
"""


def command(*arguments):
    done = subprocess.run([*COMMAND, *map(str, arguments)], timeout=900, **PIPES)
    assert done.returncode == 0, done.stdout.decode(errors="replace")
    return done.stdout


def compare(what, folder, expected):
    """Text, flags and counts must be equal, and other numbers but for rounding."""
    found = percogrid.open_result(folder)
    furthest = 0.0
    assert found.summary["counts"] == expected.summary["counts"], what
    for level, keys in KEYS.items():
        ours, theirs = (
            getattr(result, level)().sort_by([(key, "ascending") for key in keys]) for result in (found, expected)
        )
        assert len(ours) > 0 and ours.schema == theirs.schema, (what, level)
        for name in ours.column_names:
            if pa.types.is_floating(ours[name].type):
                first = ours[name].to_numpy()
                second = theirs[name].to_numpy()
                np.testing.assert_allclose(first, second, 0, TOLERANCE, err_msg=f"{what}: {level}, {name}")
                furthest = max(furthest, np.nanmax(abs(first - second), initial=0))
            else:
                assert ours[name].equals(theirs[name]), (what, level, name)
    print(f"{what}: the tables agree, within {furthest:.0e}", flush=True)


def try_jobs(runs, expected):
    out = Path("résultats 日本")  # which no single code page of Windows can spell
    said = command("run", runs, "-o", out, "--workers", 2, "--tsv")
    assert str(out).encode() in said, said
    compare("A job on two workers", out, expected)

    command("run", f"{runs.absolute().as_posix().upper()}/*.pin", "--name", runs.name, "-o", f"{out}\\", "--tsv")
    compare("The same by other spellings of its paths", out, expected)
    command("run", runs, "-o", out, "--tsv")
    written = (out / runs.name / "summary.json").stat().st_mtime_ns
    command("run", runs, "-o", out, "--tsv", "--workers", 2)
    assert (out / runs.name / "summary.json").stat().st_mtime_ns == written
    compare("A repeat", out, expected)

    command("run", runs, "-o", out, "--overwrite", "--seed", 2, "--memory-limit", "250MiB")
    assert percogrid.open_result(out).summary["settings"]["seed"] == 2
    command("run", runs, "-o", out, "--overwrite", "--workers", 2)
    compare("An overwritten job", out, expected)
    command("export", out, "--format", "mztab", "-o", out / "all.mzTab")
    command("clean", out)
    left = {path.name for path in (out / ".percogrid").rglob("*") if path.is_file()}
    assert left == {"lock", "used.json"}, left


def try_farm(runs, expected):
    def start(*arguments):
        words = [sys.executable, "-c", HEEDING_CTRL_C, *map(str, arguments)]
        process = subprocess.Popen(words, creationflags=subprocess.CREATE_NEW_PROCESS_GROUP, **PIPES)
        process.said = readers.submit(process.stdout.read)  # a full pipe would stop it
        return process

    readers = ThreadPoolExecutor(2)
    farm = Path("farm")
    server = start("serve", "--workspace", farm, "--data-root", runs, "--port", 0, "--dask-port", 0, "--token", "trial")
    node = start("node", "--workspace", farm, "--workers", 2)
    try:
        while not (farm / "server.json").exists():
            assert server.poll() is None, server.said.result()
            time.sleep(0.5)
        url = json.loads((farm / "server.json").read_bytes())["url"]
        command("submit", runs, "--wait", "--server", url, "--token", "trial")
        compare("A server with a node", farm / "results" / "1", expected)
        client = percogrid.Client(url, "trial")
        for page in ("", "/psms?search=PE", "/proteins", "/exports/mztab"):
            request = urllib.request.Request(f"{url}/jobs/1/datasets/{runs.name}{page}")
            request.add_header("authorization", "Bearer trial")
            assert urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request).read()
        client.delete(1)
        assert not (farm / "results" / "1").exists()
        for process in (node, server):
            process.send_signal(signal.CTRL_C_EVENT)
            assert process.wait(120) == 0, (process.returncode, process.said.result(10))
        print("Its pages open, the job is deleted, and Ctrl-C ends both in good order")
    finally:
        for process in (node, server):
            process.kill()


if __name__ == "__main__":
    if not ctypes.windll.kernel32.GetConsoleCP():  # Ctrl-C needs a console
        again = subprocess.run([sys.executable, *sys.argv], creationflags=subprocess.CREATE_NO_WINDOW, **PIPES)
        sys.stdout.buffer.write(again.stdout)
        sys.exit(again.returncode)
    assert kernels.library, "the kernels were not built"
    given = Path(sys.argv[1])
    reference = percogrid.open_result(sys.argv[2])
    try_jobs(given, reference)
    try_farm(given, reference)
