"""The errors that a job raises."""

MOST_SHOWN = 50


class InputError(ValueError):
    """Bad input. Each problem names the file, the row or key, the cause and the fix."""

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        lines = list(self.problems[:MOST_SHOWN])
        if len(self.problems) > MOST_SHOWN:
            lines.append(f"... and {len(self.problems) - MOST_SHOWN} more problems")
        return "\n".join(lines)


class FitError(RuntimeError):
    """A regression diverged. The message names the metric and the date."""


class CalibrationError(RuntimeError):
    """A calibration gave no market that can be trusted. Each line of the message names a cause."""
