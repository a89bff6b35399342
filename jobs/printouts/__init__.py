"""What the commands print."""

from .check import print_check
from .results import print_results

__all__ = ["print_check", "print_results"]
