"""What the commands print."""

from xva_cluster._jobs.printouts.check import print_check
from xva_cluster._jobs.printouts.results import print_results

__all__ = ["print_check", "print_results"]
