"""Runs a call in a process of its own, so that a crash or a hang ends nothing else."""

import multiprocessing
from collections.abc import Callable
from typing import Any


def describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"


def attempt(call: Callable[[], Any]) -> tuple[Any, str]:
    """The result, or None and what went wrong."""
    try:
        return call(), ""
    except Exception as error:
        return None, describe(error)


def _answer(call: Callable[[], Any], pipe: Any) -> None:
    pipe.send(attempt(call))


def attempt_apart(call: Callable[[], Any], seconds: float) -> tuple[Any, str]:
    """`attempt` in a new process, for a call that can be pickled."""
    context = multiprocessing.get_context("spawn")  # JAX's threads do not survive a fork
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_answer, args=(call, theirs), daemon=True)
    process.start()
    theirs.close()
    try:
        return ours.recv() if ours.poll(seconds) else (None, f"no answer in {seconds:g} s")
    except EOFError:
        process.join(seconds)
        return None, f"its process ended with the status {process.exitcode}"
    finally:
        ours.close()
        process.kill()
        process.join()
