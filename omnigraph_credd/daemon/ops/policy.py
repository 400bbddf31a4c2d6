"""Trying a policy file."""

from __future__ import annotations

import trio

from omnigraph_credd.access import policy_trials
from omnigraph_credd.daemon.call import Call, operation
from omnigraph_credd.wire import messages


@operation(messages.PolicyCheck, audited=False)
async def policy_check(call: Call, request: messages.PolicyCheck) -> messages.PolicyCheckReply:
    return await trio.to_thread.run_sync(policy_trials.check, request, call.caller)


@operation(messages.PolicyExplain, audited=False)
async def policy_explain(
    call: Call, request: messages.PolicyExplain
) -> messages.PolicyExplainReply:
    return await trio.to_thread.run_sync(policy_trials.explain, request, call.caller)


@operation(messages.PolicyTest, audited=False, reply_may_be_long=True)
async def policy_test(call: Call, request: messages.PolicyTest) -> messages.PolicyTestReply:
    return await trio.to_thread.run_sync(policy_trials.test, request, call.caller)
