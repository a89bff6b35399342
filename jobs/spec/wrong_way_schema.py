"""The job's `wrong_way` block."""

from jobs.spec.fields import Section


class WrongWaySpec(Section):
    pass
