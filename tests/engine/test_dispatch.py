from benchmarks.support.simulated_cluster import simulate


def test_each_shard_is_committed_once_however_many_nodes_are_preempted():
    committed, _, _, lost = simulate(workers=20, shards=300, node_hours=0.2)
    assert committed == list(range(300))
    assert lost > 10
