"""The server's SDRF, for which it must read the sample table again."""

from contextlib import closing

import percogrid
from servers import Processes
from support import case


def test_the_download_is_that_of_the_command(tmp_path):
    with closing(Processes(tmp_path)) as processes:
        server = processes.serve("--data-root", case("sdrf").resolve(), "--workers", 1)
        job = server.finished(
            "runs", name="study", samples="case.sdrf.tsv", settings=percogrid.Settings(preset="classic")
        )
        [written] = percogrid.export(job["output"], tmp_path / "study.sdrf.tsv")
        answer = server.http.get(f"/api/jobs/{job['id']}/datasets/study/exports/sdrf")
    assert answer.content == written.read_bytes()
    assert b"\ts1.raw\t" in answer.content  # which only the table itself has
