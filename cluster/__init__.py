"""Distribution on Ray, Zarr and Dask, with no finance in it. This package is private; see `xva_cluster`.

One process, the driver, directs a run, and workers do its computing. Start reading at `pool` and `store`.

- Workers: `pool` is the interface. On Ray, `actor_pool` keeps one `actor` alive for each `worker`, `scheduling` hands
  out independent tasks, `together` runs one function on all workers, and `dask_executor` runs Dask graphs.
- Training together: `collectives` is the interface, and `ray_group` implements it. Sums go through `shared_sums` or
  `gloo`, and HOGWILD steps through `exchange` or `actor_exchange` and the `parameter_actor`.
- Storage: `store` keeps Zarr arrays in blocks, at `locations` on disk or in object storage. `claims` keeps a second
  driver out of a folder.
- Ray itself: `runtime` starts or joins one, and `job_client` submits a command to one.

A run recovers from a lost worker as follows. A worker holds nothing that is not stored or cannot be computed again.

1. The driver notices. `actor_pool.ActorPool.receive` turns Ray's error into `WorkerLost` and drops the actor.
   `ActorPool.replenish` starts another, which is sent the job as it joins.

2. If the worker had an independent task, such as a block of paths, `scheduling.run_items` puts the task back in its
   queue, and the stage goes on. A block is a pure function of the job and its path range, so it comes out the same.
   Nobody can read a half-written block, as `store.BlockStore` writes the block's commit marker last. Where a large
   book is simulated in several parts, the driver commits the blocks once all the tasks have finished.

3. If the worker was training with the others, they cannot go on without its share of the paths. `together.run_together`
   kills them all and raises `WorkerLost`. A Dask computation raises it too.

4. `Recovery.attempt`, in jobs/recovery.py, catches that error and runs the stages again on the workers that there now
   are. They skip what is stored: the blocks of paths, and the models that `ModelFolder`, in jobs/runs/archives.py,
   saved date by date. The sweep starts again at the grid's last date. It evaluates the saved models to rebuild its
   labels, and fits only the missing ones.

If the driver itself dies, its claim lapses, and the same command resumes from the same blocks and models.
docs/clusters.md lists the faults under "Faults".
"""
