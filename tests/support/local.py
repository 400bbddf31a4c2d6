"""The daemon's operations inside the test's process, on a clock that the test moves."""

from omnigraph_credd.daemon.call import Session
from omnigraph_credd.daemon.dispatch import dispatch
from omnigraph_credd.daemon.services import Services
from omnigraph_credd.host.caller import Peer
from omnigraph_credd.host.clock import Clock
from tests.support.replies import check_type


class MovableClock(Clock):
    def __init__(self):
        self.passed = 0
        self.jumped = 0
        """Added to the wall clock alone."""

    def wall(self):
        return super().wall() + self.passed + self.jumped

    def elapsed(self):
        return super().elapsed() + self.passed


class Local:
    def __init__(self, home, nursery, socket):
        self.home = home
        self.clock = MovableClock()
        self._nursery, self._socket = nursery, socket
        self.session = None
        self.restart()

    def restart(self):
        if self.session:
            self.session.cleanup.close()
        self.services = Services(self.home.path, self.home.socket, self.clock, self._nursery)
        self.session = Session(self._socket, Peer(1, "test"))

    async def call(self, op, env=None, **fields):
        context = {"cwd": str(self.home.cwd), "env": self.home.environment(env)}
        reply = await dispatch(self.services, self.session, {"v": 1, "op": op, **context, **fields})
        assert reply["ok"] or reply["error"]["code"] != "internal", reply
        if reply["ok"]:
            check_type(op, reply)
        return reply

    async def ok(self, op, **fields):
        reply = await self.call(op, **fields)
        assert reply["ok"], reply
        return reply

    async def error(self, op, **fields):
        reply = await self.call(op, **fields)
        assert not reply["ok"], reply
        return reply["error"]

    async def token(self, server=None, **fields):
        """The token, or `!` and the code of the error."""
        reply = await self.call("get", server=server, **fields)
        return reply["credential"]["token"] if reply["ok"] else "!" + reply["error"]["code"]
