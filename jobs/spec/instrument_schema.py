"""The job's `instruments` block: what market sensitivities are taken to, and what hedges are made of."""

from jobs.spec.fields import Section


class InstrumentsSpec(Section):
    pass
