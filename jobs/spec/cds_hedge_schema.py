"""The job's `cds_hedge` block."""

from jobs.spec.fields import Section


class CdsHedgeSpec(Section):
    pass
