"""Stand-ins that hold a graph, for the releases after 0.8.0. In ModernRelay/omnigraph:

- pages, their limits, and each field: crates/omnigraph-api-types/src/lib.rs at 65ff952
- the id beside `data` in an export, and `@id`: docs/user/operations/upgrade.md, and the guide to GQ
- the names of 0.10: its OpenAPI description
"""

import base64
import json

from examples.graph import Commit, Refused, new_id
from examples.graph_server import GraphServer
from tests.support.newer_server import NewerServer

DEFAULT_PAGE, LARGEST_PAGE = 1000, 8192
LONGEST_HISTORY_PAGE = 1000


class Server010(GraphServer):
    missing_branch_status = 404

    def conflict(self, key, kind, message):
        names = dict(zip(("entity_kind", "type_name", "entity_id"), key, strict=True))
        return names | {"kind": kind, "message": message}

    def commit(self, commit):
        fields = super().commit(commit)
        return {"graph_branch": fields.pop("manifest_branch"), **fields}

    def list_commits(self, fields):
        return {"commits": super().list_commits(fields)["commits"][::-1]}

    def snapshot(self, fields):
        datasets = [
            {"entity_kind": kind, "type_name": name, "entity_count": len(rows)}
            for (kind, name), rows in self.types(fields["branch"]).items()
        ]
        return {"datasets": datasets}


class Server013(NewerServer, Server010):
    actor = "ada"

    def __init__(self, contract="0.13", **options):
        super().__init__(contract, **options)

    def record(self, key, row):
        record = super().record(key, row)
        return {"id": record["data"].pop("id"), **record}

    def row_in(self, record):
        if "id" in record["data"]:
            raise Refused(400, "unknown property `id`")
        return super().row_in(record | {"data": {"id": record.get("id"), **record["data"]}})

    def value_of(self, key, row, field):
        return key[2] if field == "@id" else super().value_of(key, row, field)


class Server014(Server013):
    page_size = LARGEST_PAGE
    """A server ends a page early when it has reached its limit of bytes."""

    def __init__(self, **options):
        super().__init__("0.14", **options)
        self._proposals = {}

    def routes(self):
        return super().routes() | {
            "GET /branches/diff": self.diff,
            "GET /branches/merge-base": self.merge_base,
            "GET /commits/([^/]+)": lambda _, commit: self.commit(self._find(commit)),
            "GET /commits/([^/]+)/changes": self.changes_of,
            "POST /commits/([^/]+)/publish": self.publish,
            "DELETE /commits/([^/]+)": self.drop,
        }

    def merge(self, fields):
        source, target = fields["source"], fields.get("target", "main")
        return {"outcome": self.graph.merge(source, target, self.actor, fields.get("dry_run"))}

    def list_commits(self, fields):
        """With no `limit` and no `page_token`, it lists the whole history."""
        listed = super().list_commits(fields)["commits"]
        if "limit" not in fields and "page_token" not in fields:
            return {"commits": listed}
        start, limit = int(fields.get("page_token", 0)), int(fields.get("limit", 100))
        if not 0 < limit <= LONGEST_HISTORY_PAGE:
            raise Refused(413 if limit else 400, "the limit is out of range")
        more = {"next_page_token": str(start + limit)} if listed[start + limit :] else {}
        return {"commits": listed[start : start + limit], **more}

    def merge_base(self, fields):
        source, target = fields["source"], fields.get("target", "main")
        return {
            "source_commit_id": self.graph.history(source)[-1].id,
            "target_commit_id": self.graph.history(target)[-1].id,
            "merge_base": self.commit(self.graph.merge_base(source, target)),
        }

    def diff(self, fields):
        """A later page answers for the commits in its token, whichever branches are named."""
        source, target = fields["source"], fields.get("target", "main")
        start = self.graph.merge_base(source, target).id, self.graph.history(source)[-1].id
        return self._page(fields, *start)

    def changes_of(self, fields, commit):
        return self._page(fields, self._find(commit).parent, commit)

    def _page(self, fields, old, new, offset=0):
        limit = int(fields.get("limit", DEFAULT_PAGE))
        if not 0 < limit <= LARGEST_PAGE:
            raise Refused(413 if limit else 400, "the limit is out of range")
        if "page_token" in fields:
            old, new, offset = json.loads(base64.urlsafe_b64decode(fields["page_token"]))
        before, after = self._find(old).rows, self._find(new).rows
        keys = [key for key in sorted(before | after) if before.get(key) != after.get(key)]
        end = offset + min(limit, self.page_size)
        changes = [_change(key, before.get(key), after.get(key)) for key in keys[offset:end]]
        page = {"from_commit_id": old, "to_commit_id": new, "changes": changes}
        return page | ({"next_page_token": page_token(old, new, end)} if keys[end:] else {})

    def propose(self, branch, changes):
        """An unpublished commit, as a write `as commit` makes."""
        head = self.graph.history(branch)[-1]
        commit = Commit(new_id(), branch, head.id, None, self.actor, 2, head.rows | changes)
        self._proposals[commit.id] = commit
        return commit.id

    def usual_answer(self, seen):
        if "listing=unpublished" in seen.path:
            self._unpublished["unpublished"] = [
                self.commit(commit)
                for commit in self._proposals.values()
                if f"branch={commit.branch}&" in seen.path
            ]
        return super().usual_answer(seen)

    def publish(self, _, commit):
        self.graph.history(self._find(commit).branch).append(self._proposals.pop(commit))
        return {}

    def drop(self, _, commit):
        if not self._proposals.pop(self._find(commit).id, None):
            raise Refused(409, "a published commit is never dropped")
        return {}

    def _find(self, commit_id):
        for commits in (*self.graph.histories.values(), self._proposals.values()):
            for commit in commits:
                if commit.id == commit_id:
                    return commit
        raise Refused(404, "commit not found")


def page_token(old, new, offset):
    return base64.urlsafe_b64encode(json.dumps([old, new, offset]).encode()).decode()


def _change(key, before, after):
    kind, name, row_id = key
    operation = "update" if before and after else "insert" if after else "delete"
    change = {"kind": kind, "type": {"id": f"id-of-{name}", "name": name}, "id": row_id}
    for side, row in (("before", before), ("after", after)):
        if row:
            properties = dict(row)
            change[side] = {"properties": properties}
            if kind == "edge":
                change[side]["endpoints"] = {end: properties.pop(end) for end in ("from", "to")}
    return change | {"op": operation}


RELEASES = {"0.8": GraphServer, "0.10": Server010, "0.13": Server013, "0.14": Server014}
