import dask_sweep
import pandas as pd
from dask.distributed import Client


def test_a_cluster_gives_the_numbers_of_a_serial_run():
    data = pd.read_csv(dask_sweep.DATA)
    with dask_sweep.local_cluster() as cluster, Client(cluster) as client:
        spread = dask_sweep.sweep(client, data)
    serial = pd.DataFrame(dask_sweep.one(data, *task) for task in dask_sweep.TASKS)
    pd.testing.assert_frame_equal(spread, serial, check_exact=True)
    assert serial["rho"].nunique() == len(dask_sweep.TASKS)
