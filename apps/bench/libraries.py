"""Everyday work with Python's threaded libraries: libraries.py JOB THREADS.

Each job imports its own library, since loading it is part of what is timed.
"""

import sys
from typing import Any

import numpy as np

rng = np.random.default_rng(1)


def table(rows: int, columns: int) -> tuple[Any, Any]:
    x = rng.random((rows, columns), np.float32)
    return x, (x[:, 0] * x[:, 1] + np.sin(9 * x[:, 2]) / 4 + x[:, 3] / 9 > 0.35).astype(int)


def matmul(_threads: int) -> None:
    a = rng.random((3000, 3000))
    for _ in range(4):
        a = a @ a / 1500
    print(f"{a.mean():.6f}")


def forest(threads: int) -> None:
    from sklearn.ensemble import RandomForestClassifier

    x, y = table(60_000, 20)
    print(RandomForestClassifier(40, n_jobs=threads, random_state=1).fit(x, y).predict(x[:5000]).sum())


def kmeans(_threads: int) -> None:
    from sklearn.cluster import KMeans

    print(KMeans(256, init="random", n_init=1, max_iter=40, tol=0, random_state=1).fit(table(400_000, 32)[0]).n_iter_)


def lightgbm(threads: int) -> None:
    from lightgbm import Dataset, train

    options = {"objective": "binary", "num_threads": threads, "verbose": -1, "force_row_wise": True}
    print(train(options, Dataset(*table(400_000, 40)), 100).num_trees())


def duckdb(threads: int) -> None:
    from duckdb import connect

    db = connect(config={"threads": threads})
    db.execute("create table t as select i % 1000003 k, i % 97 g, hash(i) % 1000 v from range(20000000) r(i)")
    for _ in range(3):
        print(db.execute("select count(*), max(s) from (select k, sum(v) s from t group by k)").fetchall())
        print(db.execute("select g, count(distinct v), sum(v * k) from t group by g order by g limit 2").fetchall())


def faiss(_threads: int) -> None:
    from faiss import IndexScalarQuantizer, ScalarQuantizer

    vectors, index = table(100_000, 64)[0], IndexScalarQuantizer(64, ScalarQuantizer.QT_8bit)
    index.train(vectors)
    index.add(vectors)
    print(index.search(vectors[:3000], 5)[1].sum())


def fft(threads: int) -> None:
    from scipy.fft import irfft, rfft

    signals = rng.random((400, 30_011))
    for _ in range(5):
        signals = irfft(rfft(signals, workers=threads), signals.shape[1], workers=threads)
    print(f"{signals.mean():.6f}")


def argon2(_threads: int) -> None:
    from argon2.low_level import Type, hash_secret_raw

    # It has a thread for each lane, and the lanes are part of the result.
    key = hash_secret_raw(b"password", b"some salt", 20, 256 << 10, parallelism=2, hash_len=32, type=Type.ID)
    print(key.hex())


JOBS = {job.__name__: job for job in (matmul, forest, kmeans, lightgbm, duckdb, faiss, fft, argon2)}

if __name__ == "__main__":
    JOBS[sys.argv[1]](int(sys.argv[2]))
