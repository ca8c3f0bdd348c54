"""The front of an object store, which fails on demand: python front.py IP PORT STORE_PORT

While the file `failing` exists, requests get errors or lose their connection. A request that
matches the pattern in the file `stalling` gets no answer until that file goes, and then none.
"""

import asyncio
import itertools
import re
import sys
from contextlib import closing, suppress
from pathlib import Path

FAULTS = itertools.cycle([(500, "InternalError"), (503, "ServiceUnavailable"), None])
FAILING, STALLING = Path("failing"), Path("stalling")


def stalled_pattern():
    with suppress(FileNotFoundError):
        return STALLING.read_bytes().strip()
    return None


async def is_refused(data, client):
    if not (request := re.match(rb"(GET|HEAD|PUT|POST|DELETE) \S+", data)):
        return False
    if FAILING.exists():
        print("failed", request[0].decode(), flush=True)
        if fault := next(FAULTS):
            body = "" if request[1] == b"HEAD" else f"<Error><Code>{fault[1]}</Code></Error>"
            head = f"HTTP/1.1 {fault[0]} Fault\r\nContent-Length: {len(body)}\r\nConnection: close"
            client.write(f"{head}\r\n\r\n{body}".encode())
        return True
    if (pattern := stalled_pattern()) and re.search(pattern, request[0]):
        print("stalled", request[0].decode(), flush=True)
        # The next pattern may follow so soon that the file is never seen to be gone.
        while stalled_pattern() == pattern:
            await asyncio.sleep(0.02)
        return True
    return False


async def relay(source, target, client=None):
    with closing(target), suppress(OSError):
        while (data := await source.read(2**20)) and not (
            client and await is_refused(data, client)
        ):
            target.write(data)
            await target.drain()


async def main(ip, port, store_port):
    async def serve(asked, client):
        with closing(client), suppress(OSError):
            answered, store = await asyncio.open_connection("127.0.0.1", store_port)
            await asyncio.gather(relay(asked, store, client), relay(answered, client))

    await (await asyncio.start_server(serve, ip, port)).serve_forever()


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
