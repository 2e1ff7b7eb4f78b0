"""Runs many sequential searches side by side, so that their questions can be answered in batches."""

from collections.abc import Callable, Sequence
from typing import Any

from greenlet import getcurrent, greenlet

Ask = Callable[[Any], Any]


def lockstep(
    task: Callable[[int, Ask], Any],
    count: int,
    answer: Callable[[list[int], list[Any]], Sequence[Any]],
    at_once: int,
) -> list[Any]:
    """The results of `task(number, ask)` for each number below `count`.

    A task pauses in `ask(question)`. Once `at_once` tasks wait, or all that remain, `answer(numbers,
    questions)` replies to them together. A task that ends makes room for the next. All run in this thread.
    """
    results: list[Any] = [None] * count
    waiting: dict[int, tuple[greenlet, Any]] = {}
    scheduler, started = getcurrent(), 0

    def resume(number: int, runner: greenlet, *arguments: Any) -> None:
        (message,) = runner.switch(*arguments)
        if runner.dead:
            results[number] = message
        else:
            waiting[number] = runner, message

    def whole_task(number: int) -> tuple[Any]:
        return (task(number, lambda question: scheduler.switch((question,))[0]),)

    try:
        while True:
            while started < count and len(waiting) < at_once:
                resume(started, greenlet(whole_task), started)
                started += 1
            if not waiting:
                return results
            numbers = list(waiting)
            replies = answer(numbers, [waiting[number][1] for number in numbers])
            for number, reply in zip(numbers, replies, strict=True):
                resume(number, waiting.pop(number)[0], (reply,))
    finally:
        for runner, _ in waiting.values():
            runner.throw()
