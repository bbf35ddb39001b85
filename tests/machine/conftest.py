import pytest
from distributed import LocalCluster


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    settings = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path_factory.mktemp("dask")}
    with LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **settings) as workers:
        yield workers.scheduler_address
