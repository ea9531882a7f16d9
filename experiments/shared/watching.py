"""Runs a task in a new process, whose memory is sampled from outside through Linux's /proc."""

import concurrent.futures
import math
import multiprocessing
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any


def anonymous_bytes(process: int) -> float:
    """Resident memory that no file on a disk backs."""
    if not (status := Path(f"/proc/{process}/status")).exists():
        return math.nan
    return 1024 * sum(map(int, re.findall(r"Rss(?:Anon|Shmem):\s*(\d+)", status.read_text())))


def watched(task: Callable[..., dict], arguments: tuple, isolated: bool) -> dict[str, Any]:
    """The task's findings, and its peak of anonymous memory, sampled every 5 ms."""
    pool: concurrent.futures.Executor = concurrent.futures.ThreadPoolExecutor(1)
    if isolated:
        pool = concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    with pool:
        process = pool.submit(os.getpid).result()
        future, peak = pool.submit(task, *arguments), anonymous_bytes(process)
        while concurrent.futures.wait([future], 0.005).not_done:
            peak = max(peak, anonymous_bytes(process))
        return future.result() | {f"{task.__name__} anonymous MB": peak / 1e6}
