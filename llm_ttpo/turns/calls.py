"""Calling a user's tool, so that neither an error nor a hang stops training."""

import asyncio
import inspect
import signal
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from typing import Any, NamedTuple

from llm_ttpo.scoring import event_loop


class Reply(NamedTuple):
    name: str
    text: str
    has_failed: bool = False


class _OutOfTime(BaseException):
    """No ``except Exception`` in a tool catches it."""


def start_call(call: Mapping[str, Any], tools: Mapping[str, Any], timeout: float) -> Callable[[], Reply]:
    """Run a plain tool, or start an async one. Returns a function that waits for the reply."""
    function = call.get("function") or {}
    name = str(function.get("name", "unknown"))
    outcome: Future[Any] = Future()
    try:
        if name not in tools:
            raise ValueError(f"Tool {name} not found.")
        result = _within(timeout, lambda: tools[name](**function["arguments"]))
        if inspect.isawaitable(result):
            outcome = asyncio.run_coroutine_threadsafe(asyncio.wait_for(result, timeout), event_loop())
        else:
            outcome.set_result(result)
    except (Exception, SystemExit) as error:  # Code that a model wrote may well call exit().
        outcome.set_exception(error)

    def reply() -> Reply:
        try:
            result = outcome.result(timeout)
        except (Exception, SystemExit) as error:
            is_late = not str(error) and type(error).__name__ == "TimeoutError"
            return Reply(name, str({"error": f"No reply within {timeout:g} s." if is_late else str(error)}), True)
        return Reply(name, _text_of(name, result))

    return reply


def _text_of(name: str, result: Any) -> str:
    """Content blocks are joined, since many chat templates show nothing of a list."""
    is_list = isinstance(result, list) and all(isinstance(each, Mapping) for each in result)
    kinds = {str(each.get("type")) for each in result} if is_list else set()
    if media := kinds & {"image", "image_url", "audio", "video"}:
        raise ValueError(f"The tool {name} returned a block of type {media.pop()!r}. Only text is supported.")
    return "".join(str(each.get("text", "")) for each in result) if kinds == {"text"} else str(result)


def _within(seconds: float, call: Callable[[], Any]) -> Any:
    """Tools often hold connections or alarms that work on the main thread alone, so they run there if they can."""
    if not hasattr(signal, "setitimer") or threading.current_thread() is not threading.main_thread():
        return _on_a_thread(call).result(seconds)

    def interrupt(*_: Any) -> None:
        raise _OutOfTime

    earlier = signal.signal(signal.SIGALRM, interrupt)
    timer = signal.setitimer(signal.ITIMER_REAL, seconds, 1.0)
    try:
        return call()
    except _OutOfTime:
        raise TimeoutError from None
    finally:
        signal.setitimer(signal.ITIMER_REAL, *timer)
        signal.signal(signal.SIGALRM, earlier)


def _on_a_thread(call: Callable[[], Any]) -> Future[Any]:
    """A daemon, since an executor's thread that hangs would keep the process from ending."""
    outcome: Future[Any] = Future()

    def run() -> None:
        try:
            outcome.set_result(call())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return outcome
