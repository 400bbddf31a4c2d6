"""The client for trio and for asyncio."""

from __future__ import annotations

import contextlib
import functools
import os
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, Self, TypeVar

import anyio
import anyio.lowlevel
import anyio.to_thread

from omnigraph_cred._client import Client

if TYPE_CHECKING:
    from omnigraph_cred._lease import BackgroundLease, Lease

P = ParamSpec("P")
T = TypeVar("T")

# They are our own, so that calls which wait on a slow source never starve the program's threads.
_THREADS = anyio.lowlevel.RunVar[anyio.CapacityLimiter]("omnigraph_cred_threads")
_MOST_THREADS = 128


async def _in_thread(blocking: Callable[[], T]) -> T:
    limiter = _THREADS.get(None)
    if limiter is None:
        limiter = anyio.CapacityLimiter(_MOST_THREADS)
        _THREADS.set(limiter)
    return await anyio.to_thread.run_sync(blocking, abandon_on_cancel=True, limiter=limiter)


def _awaitable(
    method: Callable[Concatenate[Client, P], T],
) -> Callable[Concatenate[AsyncClient, P], Awaitable[T]]:
    @functools.wraps(method)
    async def call(self: AsyncClient, /, *args: P.args, **kwargs: P.kwargs) -> T:
        return await _in_thread(functools.partial(method, self._client, *args, **kwargs))

    return call


def _for_async_with(
    method: Callable[Concatenate[Client, P], BackgroundLease],
) -> Callable[Concatenate[AsyncClient, P], contextlib.AbstractAsyncContextManager[Lease]]:
    @contextlib.asynccontextmanager
    @functools.wraps(method)
    async def block(
        self: AsyncClient, /, *args: P.args, **kwargs: P.kwargs
    ) -> AsyncIterator[Lease]:
        lease = method(self._client, *args, **kwargs)
        try:
            yield await _in_thread(lease.__enter__)
        finally:
            lease._end_soon()  # No shield holds against asyncio's own cancellation.
            with anyio.CancelScope(shield=True):
                await anyio.to_thread.run_sync(lease.__exit__)

    return block


class AsyncClient:
    """`Client`, with each method awaitable and cancellable. Calls run side by side.

    A cancelled `store` or `erase` may still take effect.
    """

    def __init__(
        self,
        *,
        env: Mapping[str, str] | None = None,
        config: str | os.PathLike[str] | None = None,
        start: bool = True,
    ) -> None:
        self._client = Client(env=env, config=config, start=start)

    get = _awaitable(Client.get)
    token = _awaitable(Client.token)
    store = _awaitable(Client.store)
    erase = _awaitable(Client.erase)
    verify = _awaitable(Client.verify)
    lease = _for_async_with(Client.lease)

    async def aclose(self) -> None:
        with anyio.CancelScope(shield=True):
            await anyio.to_thread.run_sync(self._client.close)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: Any) -> None:
        await self.aclose()
