from types import SimpleNamespace

import numpy as np

from nsf._core.methods.neighbors import saved


def test_the_numbered_groups_of_an_earlier_release_are_joined_by_role():
    columns = np.arange(24.0)[None]
    state = {saved.N_SHARDS: np.array(1), "0.settled": np.ones((5, 3))}
    for group, part in enumerate(np.split(columns, 3, 1), 1):
        state |= {f"{group}.{'center' if group == 3 else 'log_kernel'}": part, f"0/{group}.mean": -part}
    parts = {
        "0": SimpleNamespace(saved=["settled"], settled=np.zeros((5, 3))),
        "spatial": SimpleNamespace(saved=["log_kernel"], log_kernel=np.zeros((1, 11))),
        "nonspatial": SimpleNamespace(saved=["center"], center=np.zeros((1, 2))),
    }
    saved.restore_shared(state, parts)
    assert parts["0"].settled.all() and parts["nonspatial"].center.tolist() == [[16, 17]]
    np.testing.assert_array_equal(parts["spatial"].log_kernel, columns[:, :11])
    (shard,) = saved.by_shard(state)
    np.testing.assert_array_equal(np.hstack([shard["spatial.mean"], shard["nonspatial.mean"]]), -columns)
