"""Run jobs in this process, or on a Dask cluster."""

import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch

from unfolded_vb.errors import InputError
from unfolded_vb.io.extras import require

Runner = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]
CONNECT_SECONDS = 10
_LOOPBACK = "127.0.0.1"
_SETTINGS = {
    # A job on a frame file carries its frames, so the workers need not see the file.
    "distributed.admin.large-graph-warning-threshold": "10GB",
    # Dask's default has glibc give back every tensor as it is freed. The page faults halve a worker's speed.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
}


@contextmanager
def job_runner(scheduler: str | None, workers: int | None = None) -> Iterator[Runner]:
    """Yield a function that maps over jobs, in any order. A job may set PyTorch's number of threads.

    `scheduler` is None for this process, `local` for a worker on each core, or a Dask scheduler's address.
    `workers` sets another number of local ones.
    """
    with ExitStack() as stack:
        stack.callback(torch.set_num_threads, torch.get_num_threads())
        if scheduler is None:
            yield map
            return
        distributed = require("distributed", "dask")
        stack.enter_context(require("dask", "dask").config.set(_SETTINGS))
        from unfolded_vb.evaluation.parcel import Parcel  # needs what Dask installs

        address = scheduler
        if scheduler == "local":
            cluster = distributed.LocalCluster(
                n_workers=workers,
                silence_logs=logging.ERROR,  # it warns of workers that are merely slow to exit
                threads_per_worker=1,
                host=_LOOPBACK,
                dashboard_address=f"{_LOOPBACK}:0",
                scheduler_kwargs={"dashboard": False},
            )
            address = stack.enter_context(cluster).scheduler_address
        try:
            client = distributed.Client(
                address,
                timeout=CONNECT_SECONDS,
                set_as_default=False,
                direct_to_workers=scheduler == "local" or None,
            )
        except (OSError, ValueError) as error:
            raise InputError(
                f"scheduler: expected 'local' or the address of a Dask scheduler, got {scheduler}: {error}"
            ) from error
        stack.enter_context(client)

        def run(function: Callable[[Any], Any], jobs: Iterable[Any]) -> Iterator[Any]:
            running = distributed.as_completed(loop=client.loop)
            for job in jobs:
                running.add(client.submit(Parcel.through, Parcel(job), function, pure=False))
                # Two jobs a thread keep every worker busy without reading a long file ahead.
                if running.count() > 2 * sum(client.nthreads().values()):
                    yield next(running).result().open()
            for future in running:
                yield future.result().open()

        try:
            yield run
        except (distributed.KilledWorker, distributed.CancelledError) as error:
            raise InputError(
                "scheduler: it has gone, or one job has ended several workers, as too little memory would: "
                + str(error).partition("\n")[0][:200]
            ) from error
