"""Runs child processes from several threads and from an event loop."""

import asyncio
import subprocess
from concurrent.futures import ThreadPoolExecutor


def shout(word: str) -> str:
    return subprocess.run(["tr", "a-z", "A-Z"], input=word, capture_output=True, text=True, check=True).stdout


async def exit_status(status: int) -> int:
    child = await asyncio.create_subprocess_shell(f"exit {status}")
    return await child.wait()


async def main() -> None:
    print(await asyncio.gather(*map(exit_status, range(4))))


with ThreadPoolExecutor(4) as pool:
    print(*pool.map(shout, ["one", "two", "three", "four"]))
asyncio.run(main())
