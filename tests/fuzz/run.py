"""Feeds damaged files to the index loader, to Collection and to each reader, all at the same time.

    python -m tests.fuzz.run [--targets=index,table] [--seconds=600] [--seed=0] [--out=results/fuzz]

A file may be read or refused. A crash, a hang, a huge allocation or an unclear error is a finding:
its input is kept in the output folder, and the exit status is 1.
"""

import multiprocessing
import random
import resource
import shutil
import signal
import time
import traceback
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from absl import app, flags

from tests.fuzz.targets import TARGETS

NAMES = flags.DEFINE_list("targets", list(TARGETS), "What to fuzz.")
SECONDS = flags.DEFINE_float("seconds", 600, "Running time for each target, after its start-up.")
SEED = flags.DEFINE_integer("seed", 0, "With a target and a number, it fixes an input.")
OUT = flags.DEFINE_string("out", "results/fuzz", "Where to keep findings.")
MAX_MEMORY = 3 << 30
MAX_CPU_SECONDS = 30  # For one input.
TRIED, ACCEPTED, CPU_SECONDS, SECONDS_LEFT = range(4)


def keep(path, number, reason):
    """Keeps the first input for each reason."""
    if not (folder := path.parent / f"finding-{reason}").exists():
        folder.mkdir()
        (shutil.copytree if path.is_dir() else shutil.copy)(path, folder / path.name)
        (folder / "cause.txt").write_text(f"input {number}\n{traceback.format_exc()}")


def work(name, folder, seed, counts):
    resource.setrlimit(resource.RLIMIT_DATA, (MAX_MEMORY, MAX_MEMORY))
    target, spent = TARGETS[name](folder), counts[CPU_SECONDS]
    while counts[SECONDS_LEFT] > 0:
        number = int(counts[TRIED])
        counts[TRIED] += 1
        chance = random.Random(f"{seed} {name} {number}")
        for old in folder.glob("input.*"):
            # It may still be mapped, so it must not be rewritten.
            shutil.rmtree(old) if old.is_dir() else old.unlink()
        path = target.write(chance, folder)
        signal.setitimer(signal.ITIMER_PROF, MAX_CPU_SECONDS)  # Its signal ends the process.
        try:
            counts[ACCEPTED] += target.attempt(chance, path)
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            last = ([each for each in frames if "rabitq_jax/" in each.filename] or frames)[-1]
            keep(path, number, f"{type(error).__name__}-{Path(last.filename).stem}-{last.name}")
        counts[CPU_SECONDS] = spent + time.process_time()


def supervise(name):
    """Runs a target in a process of its own, and again after each crash."""
    shutil.rmtree(folder := Path(OUT.value) / name, ignore_errors=True)
    folder.mkdir(parents=True)
    context, start = multiprocessing.get_context("forkserver"), time.time()
    counts = context.RawArray("d", [0, 0, 0, SECONDS.value])
    while counts[SECONDS_LEFT] > 0:
        worker = context.Process(target=work, args=(name, folder, SEED.value, counts))
        worker.start()
        while worker.is_alive():
            worker.join(1)
            counts[SECONDS_LEFT] -= counts[TRIED] > 0
        if worker.exitcode > 0 or not counts[TRIED]:
            raise RuntimeError(f"the fuzzer of {name} failed")
        if worker.exitcode < 0:
            reason = f"{signal.Signals(-worker.exitcode).name}-{counts[TRIED] - 1:.0f}"
            keep(next(folder.glob("input.*")), int(counts[TRIED]) - 1, reason)
    findings = sorted(folder.glob("finding-*"))
    print(
        f"{name}: {time.time() - start:.0f} s, {counts[CPU_SECONDS]:.0f} CPU s, "
        f"{counts[TRIED]:,.0f} inputs, {counts[ACCEPTED]:,.0f} accepted, {len(findings)} findings",
        *findings,
        sep="\n  ",
    )
    return len(findings)


def main(_):
    multiprocessing.set_forkserver_preload(["tests.fuzz.targets"])  # So that JAX is imported once.
    with ThreadPoolExecutor(len(NAMES.value)) as pool:
        return int(sum(pool.map(supervise, NAMES.value)) > 0)


if __name__ == "__main__":
    app.run(main)
