"""The job's `deep_xva` block."""

from pydantic import Field

from xva_cluster._jobs.spec.fields import Name, Section


class DeepXvaSpec(Section):
    netting_set: Name | None = None
    paths: int = Field(default=16384, ge=1024, le=2**24)
    fresh_paths: int = Field(default=32768, ge=1024, le=2**28)
    updates: int = Field(default=128, ge=1, le=10**6)
