"""The job's `risk` block."""

from jobs.spec.fields import Section


class RiskSpec(Section):
    pass
