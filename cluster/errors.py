"""The errors that this package defines."""


class StoreError(Exception):
    """The store lacks something that was asked for, holds it damaged, or was made for something else."""


class StorageUnavailable(Exception):
    """Object storage failed or refused a request. It may work again later."""


class ClaimError(Exception):
    """Another driver holds the folder."""


class ClusterError(Exception):
    """The cluster cannot be reached, refuses us, or cannot give what was asked for."""


class TokenRefused(ClusterError):
    """The cluster did not accept our authentication token."""

    def __init__(self, address: str) -> None:
        advice = "put the cluster's token in RAY_AUTH_TOKEN, or its file in RAY_AUTH_TOKEN_PATH"
        super().__init__(f"the cluster at {address} refused us; {advice}")


class WorkerError(Exception):
    """A worker failed in a way that cannot be passed on as it is, or that trying again did not cure."""


class WorkerLost(WorkerError):
    """A worker process or the parameter actor died. The call can be repeated on the workers that remain.

    `scheduling.run_items` does that for a single task, and jobs/recovery.py for a whole step.
    """


class PeerLost(WorkerLost):
    """A collective broke off, usually because of a failure on another worker."""
