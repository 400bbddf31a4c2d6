"""What is known of a graph's branches. The daemon itself asks no server about them."""

from __future__ import annotations

from omnigraph_credd.core.endpoint import read_url
from omnigraph_credd.daemon.call import Call, operation
from omnigraph_credd.leases.branches import BranchRecord
from omnigraph_credd.wire import messages
from omnigraph_credd.wire.errors import CredError


@operation(messages.Branches, audited=False, reply_may_be_long=True)
async def branches(call: Call, request: messages.Branches) -> messages.BranchesReply:
    url = read_url(request.url)
    records = await call.services.branches.of_graph(str(url))
    return {
        "branches": [record.as_fields() for record in records],
        "writers": call.services.leases.writers_on(url),
    }


@operation(messages.BranchMade, audited=False)
async def branch_made(call: Call, request: messages.BranchMade) -> messages.Empty:
    session = call.session
    record = BranchRecord(
        url=str(read_url(request.url)),
        name=request.name,
        lease=session.lease.id if session.lease else None,
        base=request.base,
        start=request.start,
        scratch_of=session.peer.pid if request.is_scratch else None,
    )
    await call.services.branches.note_made(record)
    return {}


@operation(messages.BranchReviewed)
async def branch_reviewed(call: Call, request: messages.BranchReviewed) -> messages.Empty:
    if call.session.lease:
        raise CredError("untrusted", "a lease cannot record a review", "a person has to review")
    url = str(read_url(request.url))
    await call.services.branches.note_review(url, request.name, request.review)
    return {}


@operation(messages.BranchGone, audited=False)
async def branch_gone(call: Call, request: messages.BranchGone) -> messages.Empty:
    await call.services.branches.forget(str(read_url(request.url)), request.name)
    return {}
