"""The job's `deep_xva` block."""

from jobs.spec.fields import Section


class DeepXvaSpec(Section):
    pass
