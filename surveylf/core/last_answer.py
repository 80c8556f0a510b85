"""A memory of one answer, for costly functions of an array."""

from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np

from surveylf.core.arrays import Array

Answer = TypeVar("Answer")


class LastAnswer(Generic[Answer]):
    """Callers share the answer, so they must not change it."""

    def __init__(self) -> None:
        self._last: tuple[Array, Answer] | None = None

    def of(self, question: Array, work_out: Callable[[Array], Answer]) -> Answer:
        last = self._last
        if last is None or not np.array_equal(last[0], question):
            last = self._last = None  # so that two large answers are never held at once
            last = self._last = (question.copy(), work_out(question))
        return last[1]
