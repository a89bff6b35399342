from jobs.runs.folder import RunFolder


def write_report(folder: RunFolder) -> None: ...
