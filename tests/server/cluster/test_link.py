import asyncio

import pytest
import uvloop

from ballast.common.config import Config
from ballast.common.reader import Reader
from ballast.server.cluster.link import Broken, Link
from ballast.server.cluster.options import read_options


def test_a_connection_that_dies_with_a_write_waiting_leaves_no_task_behind(rig):
    server = rig.add_nats().start()

    async def die():
        link = Link(read_options(Reader(Config("rc", f"cluster_url {server.url}"))))
        await link.connect(server.url, "test")
        await link.listen("a", None)
        link._client._transport._io_writer.transport.abort()
        link._client._flusher_task.cancel()  # as when it meets the closed socket first
        await link.publish("a", b"waiting")
        with pytest.raises(Broken):
            await asyncio.wait_for(link.watch(), 5)
        await link.close()
        await asyncio.sleep(0.1)
        assert asyncio.all_tasks() == {asyncio.current_task()}

    uvloop.run(die())
