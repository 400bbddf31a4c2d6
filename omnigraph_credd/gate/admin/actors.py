"""`omnigraph-gate actors add`, `remove` and `rotate`. Each blocks, and says what is left to do.

A token that only the gate sends to the server is never shown to anyone.
"""

from __future__ import annotations

import math
import secrets

from omnigraph_credd.config import schema
from omnigraph_credd.conventions.text import listing, near_miss, timestamp
from omnigraph_credd.core.secret import Secret
from omnigraph_credd.gate.admin import list_files
from omnigraph_credd.gate.admin.list_files import NameFile
from omnigraph_credd.gate.admin.roster import Roster
from omnigraph_credd.gate.identity.actor_list import actor_on, denied_by
from omnigraph_credd.gate.identity.base import is_actor
from omnigraph_credd.gate.identity.token_list import Overlap
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.messages import ActorsChangeReply

_LONGEST_OVERLAP = 366 * 86400
_GIVE_TOKENS = "give --tokens FILE, or set OMNIGRAPH_SERVER_BEARER_TOKENS_FILE"
_RESTART = "Restart the OmniGraph server, which reads {} only when it starts."


def add(roster: Roster, name: str, *, with_token: bool, now: float) -> ActorsChangeReply:
    """Whatever the actor already has, it keeps."""
    is_service = with_token or not roster.prefixes
    actor = _checked(name) if is_service else _checked(_as_person(name, roster.prefixes))
    reply = _reply_for(actor)
    if is_service:
        _give_token(roster, reply)
    else:
        _put_on_allowlist(roster, reply)
    upstream = roster.actor_tokens
    if upstream and actor not in upstream.entries:
        upstream.put(actor, _new_token())
        reply["changes"].append(f"Gave {actor} a token for the server, in {upstream.path}.")
    if upstream and upstream.has_changed:
        reply["still_needed"] += [
            f"Name {actor} in the OmniGraph server's own policy, and apply that.",
            _RESTART.format(upstream.path),
        ]
    if roster.deny_list:
        _take_off_deny_list(roster, roster.deny_list, reply)
    _save(roster, roster.lists, now)
    return reply


def _take_off_deny_list(roster: Roster, denied: NameFile, reply: ActorsChangeReply) -> None:
    """A line with no prefix stands for several actors. The others stay shut out."""
    actor = reply["actor"]
    for entry in sorted(denied.listed.actors):
        if actor.casefold() not in denied_by(entry, roster.prefixes):
            continue
        is_own_line = entry.casefold() == actor.casefold()
        if not is_own_line and roster.could_get_in_as(entry):
            raise CredError(
                "usage",
                f"the deny list's line {entry} also shuts out {entry}, who would get in too",
                f"take that line out of {denied.path} yourself, if that is meant",
            )
        denied.remove(entry)
        reply["changes"].append(f"Took {actor} off the deny list, {denied.path}.")
        if not roster.has_prefix(entry):
            for other in (prefix + entry for prefix in roster.prefixes):
                if other.casefold() != actor.casefold():
                    denied.add(other)
                    reply["changes"].append(f"{other} stays on it.")


def _as_person(name: str, prefixes: list[str]) -> str:
    if name.startswith(tuple(prefixes)):
        return name
    if len(prefixes) > 1:
        hint = f"begin it with one of {listing(prefixes)}; for a service, add --token"
        raise CredError("usage", "the name does not show which issuer signs this person in", hint)
    return prefixes[0] + _checked(name)


def _give_token(roster: Roster, reply: ActorsChangeReply) -> None:
    actor, tokens = reply["actor"], roster.tokens
    if not roster.auth.takes_static_tokens:
        hint = "set serve.auth.mode to hybrid, and reload the gate"
        raise CredError("bad_config", "this gate takes no static tokens", hint)
    if tokens is None:
        raise CredError("usage", "there is no file of static tokens to add it to", _GIVE_TOKENS)
    if actor in tokens.entries:
        reply["still_needed"].append(f"{actor} has a token already. `actors rotate` replaces it.")
        return
    tokens.put(actor, token := _new_token())
    reply["token"] = token.reveal()
    reply["changes"].append(f"Gave {actor} a token, in {tokens.path}.")
    reply["still_needed"].append(f"See that a group of the gate's policy names {actor}.")


def _put_on_allowlist(roster: Roster, reply: ActorsChangeReply) -> None:
    actor = reply["actor"]
    prefix = max(filter(actor.startswith, roster.prefixes), key=len)
    allowlist = roster.allowlists.get(prefix)
    if allowlist and actor not in allowlist.listed.actors:
        allowlist.add(actor)
        reply["changes"].append(f"Put {actor} on the allowlist, {allowlist.path}.")
    if roster.auth.control_plane:
        reply["still_needed"].append(
            f"If the bundle has an allowlist, sign one with {actor} on it."
        )


def remove(roster: Roster, name: str, *, now: float) -> ActorsChangeReply:
    """It reaches each actor that the name would shut out as a line of the deny list."""
    reply = _reply_for(_checked(name))
    meant, changes = denied_by(name, roster.prefixes), reply["changes"]
    for file in roster.token_files:
        for actor in [actor for actor in file.actors if actor.casefold() in meant]:
            file.remove(actor)
            changes.append(f"Removed the token of {actor} from {file.path}.")
        may_be_empty = roster.prefixes and file is not roster.actor_tokens
        if file.has_changed and not (file.entries or may_be_empty):
            reply["still_needed"].append(
                f"Add an actor to {file.path}. No gate or daemon can start again while it is empty."
            )
    for allowlist in roster.allowlists.values():
        for actor in [actor for actor in allowlist.listed.actors if actor.casefold() in meant]:
            allowlist.remove(actor)
            changes.append(f"Took {actor} off the allowlist, {allowlist.path}.")
    denied = roster.deny_list
    if denied is None:
        _check_is_out(roster, reply)
    elif name not in denied.listed.actors:
        if not changes and roster.prefixes:
            claims = listing({issuer.actor_claim for issuer in roster.auth.issuers_in_use})
            reply["still_needed"].append(
                f"No other list had {name}, so check that name with `omnigraph-gate log --actor`. "
                f"People are named by the claim {claims}."
            )
        denied.add(name)
        changes.append(f"Put {name} on the deny list, {denied.path}.")
    upstream = roster.actor_tokens
    if upstream and upstream.has_changed:
        until_then = "Until then it takes the old token from anyone who can reach it directly."
        reply["still_needed"].append(f"{_RESTART.format(upstream.path)} {until_then}")
    _save(roster, roster.lists[::-1], now)
    return reply


def _check_is_out(roster: Roster, reply: ActorsChangeReply) -> None:
    """For a gate with no deny list."""
    hint = "set serve.auth.denied_actors_path to an empty file, reload the gate, and try again"
    if not reply["changes"]:
        message = f"{reply['actor']} is on no list, and the gate has no deny list"
        raise CredError("usage", message, f"check the name with `actors list`; or {hint}")
    lets_anyone_in = roster.auth.control_plane or set(roster.prefixes) - set(roster.allowlists)
    if roster.prefixes and lets_anyone_in and not roster.actor_tokens:
        warning = f"The gate has no deny list, so a person of that name can still sign in: {hint}."
        reply["still_needed"].append(warning)


def rotate(roster: Roster, name: str, overlap: str, *, now: float) -> ActorsChangeReply:
    seconds = _seconds_in(overlap)
    until = math.ceil(now + seconds) if seconds else None
    known = {actor for file in roster.token_files for actor in file.actors}
    names = (f"{prefix}{_checked(name)}" for prefix in ("", *roster.prefixes))
    actor = next((each for each in names if each in known), None)
    if actor is None:
        nearest = near_miss(name, known)
        hint = (
            f"did you mean {nearest}?" if nearest else "give the gate's --tokens or --actor-tokens"
        )
        raise CredError("usage", f"{name} has no token in these lists", hint)
    is_person = roster.has_prefix(actor)
    if roster.lacks_static_tokens and not is_person:
        message = f"the list of callers' tokens was not given, so {actor}'s own would go on working"
        raise CredError("usage", message, _GIVE_TOKENS)
    reply = _reply_for(actor)
    ends = f"works until {timestamp(until)}" if until else "no longer works"
    for file in [file for file in roster.token_files if actor in file.entries]:
        file.put(actor, token := _new_token(), overlap_until=until)
        which = "token" if file is roster.tokens else "token for the server"
        reply["changes"].append(f"Gave {actor} a new {which}, in {file.path}. The old one {ends}.")
        if file is roster.tokens:
            reply["token"] = token.reveal()
        elif not (is_person or (roster.tokens and actor in roster.tokens.entries)):
            reply["still_needed"].append(
                f"If {actor} calls the server itself, as a gate does, give it the new token from "
                "that file. The server will not take the old one as its own."
            )
        if file is roster.actor_tokens:
            when = "Do so before that time." if until else f"Until then, {actor} gets 502."
            reply["still_needed"].append(f"{_RESTART.format(file.path)} {when}")
    _save(roster, roster.lists, now)
    return reply


def _seconds_in(overlap: str) -> float:
    try:
        seconds = schema.seconds_in(overlap.strip())
    except schema.Invalid as problem:
        raise CredError("usage", f"--overlap: {problem}", problem.hint) from None
    if seconds > _LONGEST_OVERLAP:
        raise CredError("usage", "--overlap is longer than a year", "give a shorter time")
    return seconds


def _checked(name: str) -> str:
    """It has to read back from each kind of list as it was written."""
    if not is_actor(name) or actor_on(name) != name or Overlap.named(name):
        hint = "give one line, with no space around it and no # at the start of a word"
        raise CredError("usage", "that cannot be an actor's name", hint)
    return name


def _reply_for(actor: str) -> ActorsChangeReply:
    return {"actor": actor, "token": None, "changes": [], "still_needed": []}


def _new_token() -> Secret:
    return Secret(secrets.token_hex(32))


def _save(roster: Roster, in_order: list[list_files.EditedList], now: float) -> None:
    for file in roster.token_files:
        file.drop_overlaps(lambda overlap: overlap.until <= now)
    list_files.save(in_order)
