"""The client for trio."""

from __future__ import annotations

import functools
import os
from collections.abc import Awaitable, Callable, Mapping
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

import trio

from omnigraph_cred._client import Client

P = ParamSpec("P")
T = TypeVar("T")


def _awaitable(
    method: Callable[Concatenate[Client, P], T],
) -> Callable[Concatenate[AsyncClient, P], Awaitable[T]]:
    @functools.wraps(method)
    async def call(self: AsyncClient, /, *args: P.args, **kwargs: P.kwargs) -> T:
        blocking = functools.partial(method, self._client, *args, **kwargs)
        return await trio.to_thread.run_sync(
            blocking, abandon_on_cancel=True, limiter=self._threads
        )

    return call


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
        # Its own, so that calls waiting on a slow source never starve the program's other threads.
        self._threads = trio.CapacityLimiter(128)

    get = _awaitable(Client.get)
    token = _awaitable(Client.token)
    store = _awaitable(Client.store)
    erase = _awaitable(Client.erase)
    verify = _awaitable(Client.verify)

    async def aclose(self) -> None:
        with trio.CancelScope(shield=True):
            await trio.to_thread.run_sync(self._client.close)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: Any) -> None:
        await self.aclose()
