"""Time and peak memory of a default run against its size: ``scaling.py 128 405``."""

import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import fastchill as fc
from fastchill.evaluation.cases import simulated_case


def peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def measure(case):
    fc.estimate(case.first[:, :32, :32], case.second[:, :32, :32])
    idle, began = peak(), time.perf_counter()
    count = fc.estimate(case.first, case.second).diagnostics.operator_count
    return time.perf_counter() - began, peak(), peak() - idle, count


if __name__ == "__main__":
    for size in map(int, sys.argv[1:]):
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
            seconds, total, own, count = fresh.submit(measure, simulated_case(size)).result()
        memory = f"{total:.0f} MB ({own:.0f} above idle)"
        print(f"{size} x {size} x 3: {seconds:.1f} s, {memory}, {count} applications")
