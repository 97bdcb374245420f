"""Prints a fit of rows that are spread over devices: FILE, or FILE PORT RANK for two processes."""

import json
import sys

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import snth_jax as sj

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    rows = np.load(sys.argv[1])
    if len(sys.argv) > 2:
        address, rank = f"127.0.0.1:{sys.argv[2]}", int(sys.argv[3])
        jax.distributed.initialize(
            address,
            2,
            rank,
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
        rows = np.split(rows, 2)[rank]
    else:
        jax.config.update("jax_num_cpu_devices", 2)
    sharding = NamedSharding(Mesh(jax.devices(), "rows"), PartitionSpec("rows"))
    y = jax.make_array_from_process_local_data(sharding, rows)
    assert len(y.sharding.device_set) == 2
    found = jax.device_get(sj.fit_params(y))
    print(json.dumps([int(found.status), float(found.loglik), *found.params.skew.tolist()]))
