"""Timing and reporting that the benchmarks share."""

import os
import subprocess
import sys
import time

THREADS = 2


def seconds(work, repeats=3, warm=True):
    """The best of some timings, after one run that may compile."""
    if warm:
        work()
    timings = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        timings.append(time.perf_counter() - began)
    return min(timings)


def cpu_seconds(work, repeats=3):
    """The least of some timings. The first may compile."""
    timings = []
    for _ in range(repeats):
        began = time.process_time()
        work()
        timings.append(time.process_time() - began)
    return min(timings)


def in_turns(ours, theirs, repeats=4):
    """The best timing of each, taken in turns so that both meet the same load on the machine."""
    timings = [(seconds(ours, 1, warm=False), seconds(theirs, 1, warm=False)) for _ in range(repeats)]
    return tuple(map(min, zip(*timings, strict=True)))


def report(label, value, unit="", least=None, most=None, detail=""):
    verdict = ""
    if least is not None:
        verdict = f"target >= {least:g}: {'met' if value >= least else 'SHORT'}"
    if most is not None:
        verdict = f"target <= {most:g}: {'met' if value <= most else 'SHORT'}"
    print(f"  {label:<66}{value:>10.4g} {unit:<3} {verdict:<22} {detail}".rstrip(), flush=True)


def in_new_process(code, **environment):
    """What some Python prints, and its peak memory in MB."""
    peak = "\nimport re; print(re.search(r'VmHWM:\\s*(\\d+)', open('/proc/self/status').read())[1])"
    done = subprocess.run(
        [sys.executable, "-c", code + peak], env=os.environ | environment, check=True, stdout=subprocess.PIPE, text=True
    )
    *lines, kilobytes = done.stdout.splitlines()
    return "\n".join(lines), int(kilobytes) / 1024
