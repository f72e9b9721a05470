"""Dozens of threads that pass work through one queue, and so queue and poll for the interpreter's lock."""

import queue
import threading
import time

PAIRS = 24
ITEMS = 40

work: queue.SimpleQueue[int] = queue.SimpleQueue()
results: list[int] = []


def feed(first: int) -> None:
    for item in range(first, first + ITEMS):
        work.put(item)
        time.sleep(1e-4)


def consume() -> None:
    left = ITEMS
    while left:
        try:
            results.append(work.get(block=False))
            left -= 1
        except queue.Empty:
            time.sleep(1e-5)


threads = [threading.Thread(target=feed, args=(pair * ITEMS,)) for pair in range(PAIRS)]
threads += [threading.Thread(target=consume) for _ in range(PAIRS)]
for thread in threads:
    thread.start()
for thread in threads:
    thread.join()
print(len(results), sorted(results) == list(range(PAIRS * ITEMS)))
