"""Hashes and compresses on a thread pool; both release the interpreter's lock."""

import hashlib
import zlib
from concurrent.futures import ThreadPoolExecutor


def work(seed: int) -> str:
    data = hashlib.shake_128(bytes([seed])).hexdigest(1 << 18).encode()
    return hashlib.sha256(zlib.compress(data)).hexdigest()


with ThreadPoolExecutor(4) as pool:
    print(*pool.map(work, range(16)), sep="\n")
