"""The reliability experiment, with its random problems and their oracles."""

from .run import QUICK, Task, judge, main

__all__ = ["QUICK", "Task", "judge", "main"]
