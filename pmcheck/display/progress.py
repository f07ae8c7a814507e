"""One line on standard error that says what a long call is doing, and vanishes when it ends.

A public function opens a `stage` or a `progress_bar`, and the loops below it call `tick`. Only a tick draws: no thread
is started, so that forking stays safe.
"""

from __future__ import annotations

import contextlib
import functools
import math
import multiprocessing
import os
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, TypeVar

from rich.console import Console
from rich.live import Live
from rich.text import Text

from pmcheck import compat

DELAY = 2.0
"""Seconds before anything is drawn, so that quick calls leave the screen alone."""
INTERVAL = 0.2
"""Seconds between two drawings."""
BAR_WIDTH = 20
Item = TypeVar("Item")


def _clock(seconds: float) -> str:
    minutes, rest = divmod(int(seconds), 60)
    return f"{minutes}:{rest:02}" if minutes < 60 else f"{minutes // 60}:{minutes % 60:02}:{rest:02}"


@dataclass(eq=False)
class _Stage:
    label: str
    total: int | None
    shown: bool
    done: int = 0
    first: tuple[float, int] | None = None
    """The time and count of the first advance. The pace is taken from there, past compilation and resumed work."""

    def advance(self, n: int) -> None:
        self.done += n
        if self.first is None and self.done:
            self.first = time.monotonic(), self.done
        tick()

    def text(self, marks: str) -> str:
        if not self.total:
            return self.label
        filled = BAR_WIDTH * self.done // self.total
        text = f"{self.label} {marks[0] * filled}{marks[1] * (BAR_WIDTH - filled)} {self.done}/{self.total}"
        if self.first is None or self.done == self.first[1]:
            return text
        since, count = self.first
        return f"{text}, {_clock((time.monotonic() - since) / (self.done - count) * (self.total - self.done))} left"


class _Terminal:
    """Warnings that are written meanwhile appear above the line."""

    def __init__(self, console: Console) -> None:
        self.marks = "#." if console.options.ascii_only else "━╌"
        self._live = Live(console=console, auto_refresh=False, transient=True, redirect_stdout=False)

    def show(self, text: str) -> None:
        self._live.start()
        self._live.update(Text(text, no_wrap=True, overflow="crop"), refresh=True)

    def clear(self) -> None:
        self._live.stop()


class _Notebook:
    """An output that is updated in place. Rich's own display shows nothing unless ipywidgets is installed."""

    marks = "━╌"

    def __init__(self) -> None:
        self._handle: Any = None

    def show(self, text: str) -> None:
        from IPython.display import display

        if self._handle is None:
            self._handle = display({"text/plain": text}, raw=True, display_id=True)
        else:
            self._handle.update({"text/plain": text}, raw=True)

    def clear(self) -> None:
        if self._handle is not None:
            self._handle.update({"text/plain": ""}, raw=True)


def _screen() -> _Terminal | _Notebook | None:
    console = Console(stderr=True)
    if console.is_jupyter:
        return _Notebook()
    return _Terminal(console) if console.is_terminal and not console.is_dumb_terminal else None


@dataclass(eq=False)
class _Line:
    """The stages that are open, from the outermost in."""

    began: float
    due: float
    stages: list[_Stage] = field(default_factory=list)
    screen: _Terminal | _Notebook | None = None

    def draw(self) -> None:
        self.screen = self.screen or _screen()
        if self.screen is None:
            self.due = math.inf
            return
        now = time.monotonic()
        self.due = now + INTERVAL
        parts = []
        for each in self.stages:
            if not each.shown:
                break
            parts.append(each.text(self.screen.marks))
        self.screen.show(f"{_clock(now - self.began)} {' > '.join(dict.fromkeys(parts))}")


_line: _Line | None = None


def _owns_screen() -> bool:
    return threading.current_thread() is threading.main_thread() and multiprocessing.parent_process() is None


def _forget() -> None:
    """A forked process must not draw its parent's line, nor write through the stream that redraws it."""
    global _line
    if _line is not None and isinstance(_line.screen, _Terminal):
        sys.stderr = getattr(sys.stderr, "rich_proxied_file", sys.stderr)
    _line = None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget)


def tick() -> None:
    """Say that the work goes on. It costs one look at the clock, and does nothing outside a stage."""
    line = _line
    if line is not None and time.monotonic() >= line.due and _owns_screen():
        line.draw()


def ticking(items: Iterable[Item]) -> Iterator[Item]:
    """The same items, with a tick before each."""
    for item in items:
        tick()
        yield item


@functools.cache
def _compiler_listener() -> Any:
    class Ticker(compat.numba_events.Listener):
        def on_start(self, _: Any) -> None:
            tick()

        def on_end(self, _: Any) -> None:
            pass

    return Ticker()


def _ticks_from_numba() -> contextlib.AbstractContextManager[Any]:
    """The first fit after installation spends seconds in numba's compiler, where no loop of ours can tick."""
    if not compat.numba_is_loaded():
        return contextlib.nullcontext()
    return compat.numba_events.install_listener("numba:run_pass", _compiler_listener())


@contextlib.contextmanager
def _opened(opened: _Stage) -> Iterator[None]:
    global _line
    if not _owns_screen():
        yield
        return
    outer = _line
    now = time.monotonic()
    line = outer or _Line(now, now + DELAY if opened.shown else math.inf)
    line.stages.append(opened)
    try:
        _line = line
        tick()
        with contextlib.nullcontext() if outer else _ticks_from_numba():
            yield
    finally:
        _line = outer
        line.stages.pop()
        if outer is None and line.screen is not None:
            line.screen.clear()


@contextlib.contextmanager
def stage(label: str, shown: bool = True) -> Iterator[None]:
    """Name the work that is done inside, as a ``with`` block or a decorator.

    A stage that is not `shown` also hides those within it. Their ticks still keep any stage around it moving.
    """
    with _opened(_Stage(label, None, shown)):
        yield


@contextlib.contextmanager
def progress_bar(label: str, total: int, shown: bool = True) -> Iterator[Callable[[int], None]]:
    """A stage of `total` steps. It gives the function that counts those that are done."""
    counted = _Stage(label, total, shown)
    with _opened(counted):
        yield counted.advance
