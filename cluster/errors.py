"""The errors that `cluster` raises of its own."""


class StoreError(Exception):
    """The store lacks something that was asked for, holds it damaged, or was made for something else."""


class WorkerError(Exception):
    """A worker process died, or failed in a way that cannot be passed on as it is."""


class PeerLost(WorkerError):
    """A collective broke off, usually because of a failure on another worker."""
