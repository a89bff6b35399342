"""How the workers of one fit share its parameters."""

from xva_cluster._cluster.pool import Transport


def transport_for(mode: str, chosen: Transport) -> Transport:
    """The job's choice, unless the workers train in step: then no parameters are exchanged."""
    return "none" if mode == "sync" else chosen
