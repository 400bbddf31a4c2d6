"""Making and checking bundles."""

from __future__ import annotations

import trio

from omnigraph_credd.access import bundle_files
from omnigraph_credd.daemon.call import Call, operation
from omnigraph_credd.wire import messages


@operation(messages.BundleKeygen)
async def bundle_keygen(call: Call, request: messages.BundleKeygen) -> messages.BundleKeygenReply:
    return await trio.to_thread.run_sync(bundle_files.generate_keys, request.name, call.caller)


@operation(messages.BundleSign)
async def bundle_sign(call: Call, request: messages.BundleSign) -> messages.BundleSignReply:
    return await trio.to_thread.run_sync(bundle_files.sign, request, call.caller)


@operation(messages.BundleVerify, audited=False)
async def bundle_verify(call: Call, request: messages.BundleVerify) -> messages.BundleSummary:
    return await trio.to_thread.run_sync(bundle_files.verify, request, call.caller)
