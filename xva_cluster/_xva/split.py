"""Divides work among the workers of a group."""


def even_share(count: int, rank: int, size: int) -> slice:
    """Worker `rank`'s part of `count` items. The `size` parts follow each other, and differ in length by at most 1."""
    return slice(count * rank // size, count * (rank + 1) // size)
