"""How long work reports its progress without knowing who listens."""

from collections.abc import Callable

Progress = Callable[[str, int, int], None]
"""Called with the step's name, how much of it is done, and its total."""


def silent(step: str, done: int, total: int) -> None:
    """The progress of work that nobody watches."""
