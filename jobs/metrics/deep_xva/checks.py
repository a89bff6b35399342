"""Checks the job's `deep_xva` block."""

from ...config.load import LoadedJob
from ...config.problems import JobProblems, suggestion


def check_deep_xva(loaded: LoadedJob, problems: JobProblems) -> None:
    name = loaded.job.deep_xva.netting_set
    known = loaded.book.parties.netting_sets
    keys = ["deep_xva", "netting_set"]
    if name is None and len(known) > 1:
        problems.add(keys, f"missing; deep_xva solves for one of the {len(known)} sets: {suggestion('', known)}")
    elif name is not None and name not in known:
        problems.add(keys, f"{name} is not a netting set with trades; {suggestion(name, known)}")


def set_position(loaded: LoadedJob) -> int:
    name = loaded.job.deep_xva.netting_set
    return 0 if name is None else loaded.book.parties.netting_sets.index(name)
