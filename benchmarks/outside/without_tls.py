"""`percogrid` with local workers that speak plain TCP, which shows what TLS costs. Never use it on a shared machine."""

from __future__ import annotations

from typing import Any

from distributed import SpecCluster

from percogrid.cli import main
from percogrid.scheduler.runners import connect


def plain_cluster(scheduler: Any, workers: Any, security: Any, **options: Any) -> SpecCluster:
    for process in (scheduler, *workers.values()):
        process["options"].update(security=None, protocol="tcp")
    return SpecCluster(scheduler=scheduler, workers=workers, **options)


if __name__ == "__main__":
    connect.SpecCluster = plain_cluster
    connect.make_certificates = connect.load_security = lambda *_, **__: None
    main()
