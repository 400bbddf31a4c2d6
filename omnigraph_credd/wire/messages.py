"""Every request and reply of the socket. docs/reference/messages.md is generated from it.

A request's class names its operation (`GitGet` is `git_get`) and the type of its reply. The daemon
validates requests with these classes. Clients never load this module: they name requests through
`wire.op`, and only mypy looks here on their behalf.

All of it is public. A field may be added, but none may go or change its meaning.
"""

from typing import (
    TYPE_CHECKING,
    Annotated,
    Generic,
    Literal,
    NotRequired,
    TypedDict,
    TypeVar,
    final,
)

from msgspec import Meta, Struct, field

from omnigraph_credd.wire import STORES

Reply = TypeVar("Reply")

if TYPE_CHECKING:
    StoreName = str
    StoreChoice = str
else:
    StoreName = Literal[*STORES]
    StoreChoice = Literal["auto", *STORES]
MethodName = Literal["bearer", "oauth", "mtls", "none"]
VaultState = Literal["locked", "unlocked"]
GraphState = Literal["open", "default-deny", "policy"]
Ruling = Literal["allow", "deny"]
TokenKind = Literal["access_token", "id_token"]
GrantName = Literal["device_code", "authorization_code", "client_credentials"]
ProviderName = Literal[
    "entra",
    "google",
    "okta",
    "okta-org",
    "auth0",
    "cognito",
    "keycloak",
    "gitlab",
    "dex",
    "generic",
]


# The fields that surround every reply.


class Error(TypedDict):
    code: str
    message: str
    hint: str


class Failure(Error):
    retry_after: NotRequired[int]
    """In seconds."""


class ConsentQuestion(TypedDict):
    id: str
    text: str


class LockedStore(TypedDict):
    store: Literal["vault", "keychain"]
    dialog: bool
    """Whether a dialog could open for this caller."""


class WantedCommand(TypedDict):
    """A `command` source, which the caller is to run at its terminal."""

    id: str
    argv: list[str]
    folder: str
    seconds: float


class CommandResult(TypedDict):
    output: bytes
    problem: str | None
    """Completes a sentence that begins with the program's name."""


class Envelope(TypedDict):
    """If `ok` is true, the fields of the operation's reply stand beside these."""

    id: object
    ok: bool
    warnings: NotRequired[list[str]]
    error: NotRequired[Failure]
    need_env: NotRequired[list[str]]
    need_consent: NotRequired[ConsentQuestion]
    need_unlock: NotRequired[LockedStore]
    need_command: NotRequired[WantedCommand]
    notice: NotRequired[str]
    """Why the reply is slow to come. This frame has only `id` besides, and the reply follows."""
    seconds: NotRequired[float]
    """With `notice`: how much longer it may take, if no dialog is the reason."""


# What several requests share.


class Request(Struct, Generic[Reply], kw_only=True):
    """The fields that any request may have."""

    cwd: str | None = None
    """The absolute working directory, for the project file and for relative paths."""
    env: dict[str, str | None] = field(default_factory=dict)
    """The caller's variables. What is not in it is unset."""
    more_env: bool = False
    """Whether the client sends further variables when asked.

    It has to send these unasked: `OMNIGRAPH_*` but for `OMNIGRAPH_SERVER_BEARER_*`,
    `DBUS_SESSION_BUS_ADDRESS`, `DISPLAY`, `WAYLAND_DISPLAY`, `SSH_CONNECTION`, `XDG_CONFIG_HOME`,
    `XDG_RUNTIME_DIR` and `PYTHON_KEYRING_BACKEND`.
    """
    interactive: bool = False
    """Whether it is willing to wait while a dialog is open."""
    notices: bool = False
    """Whether it takes a `notice` before the reply. It then waits 120 s more, or its `seconds`."""
    consents: tuple[str, ...] | None = None
    """At first empty, if it can ask a person a question."""
    commands: dict[str, CommandResult] | None = None
    """At first empty, if it can run a command at a person's terminal."""
    config: str | None = None
    """The project file."""
    project: bool = True
    """False for no project file."""

    def __repr__(self) -> str:
        """Many requests hold a secret, so none shows its fields."""
        return type(self).__name__


class TargetRequest(Request[Reply], kw_only=True):
    """These choose a target, as the flags of the same names do."""

    server: str | None = None
    graph: str | None = None
    profile: str | None = None
    branch: str | None = None
    snapshot: str | None = None


class TargetFields(TypedDict, total=False):
    """The fields of a `TargetRequest`, as a client passes them from one request to the next."""

    server: str | None
    graph: str | None
    profile: str | None
    branch: str | None
    snapshot: str | None
    config: str | None
    project: bool


class Empty(TypedDict):
    pass


# Credentials.


class CredentialFields(TypedDict):
    server: str | None
    endpoint: str
    method: MethodName
    token: str | None
    source: str
    expires_at: NotRequired[int]
    cert: NotRequired[str]
    key: NotRequired[str]
    ca_file: NotRequired[str]
    ca_only: NotRequired[bool]


class GetReply(TypedDict):
    credential: CredentialFields


FileUse = Literal["finished", "last_good"]
"""For a program that keeps running. With either, no file counts before its writer has finished.

With `last_good`, a file that does not load is replaced by its last version that did.
"""


class Get(TargetRequest[GetReply], kw_only=True):
    """The credential for a `url`, for a target, or else for the default.

    With both, the URL gets the target's credential if it lies within the target, and else its own.
    `within_target` asks the same for the default target. A URL in `server` counts as typed by the
    user, and so may get `OMNIGRAPH_BEARER_TOKEN`, unless `typed` is false. `rejected` is a token
    that has just got 401.
    """

    url: str | None = None
    within_target: bool = False
    typed: bool = True
    rejected: str | None = None
    file_use: FileUse | None = None


class PinFields(TypedDict):
    graph: str | None
    branch: str | None
    snapshot: str | None
    by_flag: bool


class Located(TypedDict):
    server: str | None
    url: str
    graph_url: str
    root: str
    graph_id: str | None
    legacy: bool
    method: MethodName
    ca_file: str | None
    ca_only: bool
    variable: str | None
    token_variables: list[str]
    token_prefixes: list[str]
    pins: list[PinFields]


class LocateReply(TypedDict):
    target: Located


class Locate(TargetRequest[LocateReply], kw_only=True):
    """Where a target leads, without its secret.

    The first of the `pins` that has the graph, or none, holds. The token variables and prefixes are
    to be kept from a child process. With `for_child`, `variable` may carry the token to it.
    """

    for_child: bool = False
    file_use: FileUse | None = None


class ServerStatus(TypedDict):
    name: str
    endpoint: str | None
    method: MethodName
    state: str
    """`ok`, `undeclared`, or the code of the error that `get` would give."""
    source: str | None
    variable: str | None
    store: StoreName | None
    """Where its login is, whether or not that is used."""
    missing_from: StoreName | None
    """Where its login was put, if it is no longer there."""
    bound_to: str | None
    unbound: bool
    shadowed: list[StoreName]
    """The stores with a token that another source outranks."""
    subject: str | None
    expires_at: str | None
    renews: bool
    message: str | None
    hint: str | None
    is_model_key: NotRequired[bool]
    """It is there only for a login that is a model's key, which no check can try."""


class GitHost(TypedDict):
    url: str
    store: StoreName


DefaultSource = Literal["variable", "project", "use", "config", "only_server"]


class DefaultFields(TypedDict):
    """Where a command goes that names no server and no graph."""

    server: str | None
    graph: str | None
    url: str | None
    """None for an embedded graph."""
    source: DefaultSource


class StatusReply(TypedDict):
    servers: list[ServerStatus]
    git: list[GitHost]
    vault: VaultState | None
    default: DefaultFields | None


class Status(Request[StatusReply], kw_only=True):
    """What `status --json` prints."""

    server: str | None = None


# Logging in and out.


class LoginRequest(Request[Reply], kw_only=True):
    server: str
    url: str | None = None
    store: StoreChoice | None = None
    ca_file: str | None = None


class LoginFields(TypedDict):
    """The fields of a `LoginRequest`, as a client passes them from one request to the next."""

    server: str
    url: str | None
    store: StoreChoice | None
    ca_file: str | None


@final
class LoginReply(TypedDict):
    server: str
    endpoint: str | None
    store: StoreName
    subject: str | None


class Store(LoginRequest[LoginReply], kw_only=True):
    """Stores a token. A `url` declares the server too, and a `ca_file` is recorded for it."""

    token: str


class TryTokenReply(TypedDict):
    accepted: bool
    """False if the server did not say. A refusal is an error."""


class TryToken(LoginRequest[TryTokenReply], kw_only=True):
    """Tries a token at its server, and stores nothing."""

    token: str


class NameLoginReply(TypedDict):
    server: str
    url: str | None
    """The one to log in with. None if the server keeps the one that it has, or has none."""
    is_new: bool
    near_miss: str | None
    root: str | None
    """The server's own URL, if `url` goes on to its graphs."""


class NameLogin(Request[NameLoginReply], kw_only=True):
    """The server that a person means by a name, a URL or both."""

    server: str | None = None
    url: str | None = None
    to_log_out: bool = False


class EraseReply(TypedDict):
    server: str
    erased: bool
    revoked: bool | None


class Erase(Request[EraseReply], kw_only=True):
    """Logs out, and revokes a sign-in."""

    server: str


class LoginPlanReply(TypedDict):
    method: MethodName
    issuers: list[str]
    client_ids: NotRequired[dict[str, str]]
    """By issuer, the client that the server says to sign in as."""


class LoginPlan(LoginRequest[LoginPlanReply], kw_only=True):
    """How a server is logged in to. With `discover`, it is asked for its issuers."""

    discover: bool = False


class SignInRequest(LoginRequest[Reply], kw_only=True):
    """Its settings change the `oauth` block, as the flags of `login` do."""

    issuer: str | None = None
    client_id: str | None = None
    audience: str | None = None
    scopes: tuple[str, ...] = ()
    client_secret: str | None = None
    client_secret_from: str | None = None
    client_assertion_from: str | None = None
    grant: GrantName | None = None
    send: TokenKind | None = None
    redirect_uri: str | None = None
    resource: str | None = None
    params: dict[str, str] = field(default_factory=dict)
    provider: ProviderName | None = None


class SignInFields(TypedDict):
    """The fields of a `SignInRequest` that go into the config."""

    issuer: str | None
    client_id: str | None
    audience: str | None
    scopes: tuple[str, ...]
    client_secret_from: str | None
    client_assertion_from: str | None
    grant: GrantName | None
    send: TokenKind | None
    redirect_uri: str | None
    resource: str | None
    params: dict[str, str]
    provider: ProviderName | None


class SignInPlanReply(TypedDict):
    issuer: str
    is_job: bool
    needs_secret: bool


class SignInPlan(SignInRequest[SignInPlanReply]):
    """What a sign-in with these settings would need."""


@final
class SignInJobReply(TypedDict):
    server: str
    endpoint: str | None
    secret_store: StoreName | None
    """Where the client's secret is. None if it has a source, so that nothing is stored."""
    subject: str | None


class SignInJob(SignInRequest[SignInJobReply]):
    """Signs a job in, and stores any `client_secret`."""


class SignInBeginReply(TypedDict):
    issuer: str
    url: str
    user_code: str | None
    expires_in: float
    redirect_uri: str | None
    """As it has to be registered, if the browser is used."""
    why_browser: str | None
    """Set if the device flow was tried first."""


class SignInBegin(SignInRequest[SignInBeginReply], kw_only=True):
    """Begins a person's sign-in. Closing the connection cancels it."""

    web: bool = False
    server_chose_client: bool = False
    """If so, only a token whose audience is this very server is kept."""


class SignInFinish(Request[LoginReply]):
    """Waits until the person is done. Send it on the connection that began the sign-in."""


# The user's own servers.


class ServerRow(TypedDict):
    name: str
    url: str | None
    method: MethodName
    store: StoreName | None


class ServerListReply(TypedDict):
    servers: list[ServerRow]


class ServerList(Request[ServerListReply]):
    """The user's own servers."""


class ServerRemove(Request[EraseReply], kw_only=True):
    """Logs out, and takes the server out of the config."""

    server: str


class ServerRenameReply(TypedDict):
    server: str
    was: str


class ServerRename(Request[ServerRenameReply], kw_only=True):
    """Moves the login, and each mention in the user's own config, to a new name.

    If that is interrupted, the name in the config still has the login.
    """

    server: str
    to: str


class TryServer(Request[Empty], kw_only=True):
    """Fails unless that server, or the default, accepts the credential that `get` gives."""

    server: str | None = None


# Git.


class GitRequest(Request[Reply], kw_only=True):
    """`attributes` are git's own. With a `timeout`, an entry is kept only in memory."""

    attributes: dict[str, bytes]
    capabilities: tuple[str, ...] = ()
    timeout: Annotated[float, Meta(ge=0)] | None = None


class GitGetReply(TypedDict):
    attributes: dict[str, bytes]


class GitGet(GitRequest[GitGetReply], kw_only=True):
    """A password for git. For a miss, the reply's `attributes` are empty."""

    wwwauth: tuple[bytes, ...] = ()
    """The server's `WWW-Authenticate` headers."""


class GitStoreReply(TypedDict):
    store: StoreName | Literal["memory"] | None


class GitStore(GitRequest[GitStoreReply]):
    """Keeps a password of git's."""


class GitErase(GitRequest[Empty]):
    """Removes the entries that match. Given a password, it removes only those that have it."""


# Serving `omnigraph`, and other commands.


class HelperReply(TypedDict):
    reply: str


class Helper(Request[HelperReply], kw_only=True):
    """The line to print, for the line that `omnigraph` has sent to its helper."""

    request: bytes
    server: str | None = None


class PrepareExecReply(TypedDict):
    variables: dict[str, str]
    token_variables: list[str]
    config: str | None
    withheld: list[str]


class PrepareExec(TargetRequest[PrepareExecReply], kw_only=True):
    """What `exec` gives a command. The `token_variables` get the real token.

    For a proxy, the reply has the `config` of a temporary home, and variables to be `withheld`.
    """

    program: str | None = None
    proxy_url: str | None = None
    proxy_token: str | None = None


class SetupOmnigraphReply(TypedDict):
    targets: list[str]
    left: dict[str, str]
    written: list[str]
    backups: list[str]


class SetupOmnigraph(Request[SetupOmnigraphReply], kw_only=True):
    """Converts the config for the `omnigraph` on the `PATH` in `env`, or converts it back."""

    remove: bool = False
    only_if_set_up: bool = False
    """With `remove`: leave the files alone unless we have changed their form."""


class ServerContractReply(TypedDict):
    known: bool
    version: str | None


class ServerContract(Request[ServerContractReply], kw_only=True):
    """A server's contract, as a client has last told it with `learned` and `version`."""

    url: str
    learned: bool = False
    version: str | None = None


class ChoiceFields(TypedDict):
    server: str | None
    graph: str | None
    profile: str | None


class PrepareQueryReply(TypedDict):
    choice: ChoiceFields
    url: str
    body: str
    format: str
    max_column_width: int | None
    cell_layout: Literal["truncate", "wrap"] | None


QueryKind = Literal["query", "mutate", "alias"]


class PrepareQuery(TargetRequest[PrepareQueryReply], kw_only=True):
    """The URL and the body to POST for a query, and the `choice` of target for `get`."""

    kind: QueryKind
    name: str | None = None
    source: str | None = None
    file: str | None = None
    params: str | None = None
    arguments: tuple[str, ...] = ()


# Stores.


class VaultReply(TypedDict):
    path: str


class VaultInit(Request[VaultReply], kw_only=True):
    """Creates the vault."""

    passphrase: str


class VaultPasswd(Request[VaultReply], kw_only=True):
    """Changes the vault's passphrase."""

    passphrase: str
    new_passphrase: str


class UnlockReply(TypedDict):
    unlocked: list[StoreName]


class Unlock(Request[UnlockReply], kw_only=True):
    """Unlocks the stores. With `dialog`, the daemon asks for the passphrase itself."""

    passphrase: str | None = None
    dialog: bool = False
    vault_only: bool = False


class CredentialLocation(TypedDict):
    name: str
    """A server's, or the URL of a host that git has a password for."""
    source: str


class LockReply(TypedDict):
    locked: bool
    vault: VaultState | None
    readable: list[CredentialLocation]


class Lock(Request[LockReply]):
    """Locks the vault, and says what stays readable."""


class StoredReply(TypedDict):
    stored: list[CredentialLocation]
    stale: list[str]
    """The names of which an old copy waits in a store that could not be reached."""


class Stored(Request[StoredReply]):
    """All that is stored, without the secrets."""


class EraseAll(Request[Empty]):
    """Erases every login, and every entry of git's."""


Moved = TypedDict("Moved", {"name": str, "from": StoreName})


class MoveReply(TypedDict):
    to: StoreName
    moved: list[Moved]


class Move(Request[MoveReply], kw_only=True):
    """Moves the named credentials, or else all, to another store."""

    to: StoreName
    names: tuple[str, ...] = ()


# Config.


class ValueOrigin(TypedDict):
    key: str
    value: object
    layer: str
    file: str | None
    line: int | None


class CredentialOrigin(TypedDict):
    method: NotRequired[MethodName]
    source: str | None
    variable: NotRequired[str]
    error: NotRequired[Error]


class StorageFields(TypedDict, total=False):
    uri: str
    region: str
    endpoint: str
    profile: str


class CommonSettings(TypedDict):
    branch: str | None
    snapshot: str | None
    actor: str | None
    format: str


class ResolvedEmbedded(CommonSettings):
    kind: Literal["embedded"]
    storage: StorageFields


class ResolvedRemote(CommonSettings):
    kind: Literal["remote"]
    server: str | None
    graph_id: str | None
    url: str
    credential: CredentialOrigin


class ResolvedNothing(CommonSettings):
    """Nothing was named, and there is no default."""

    kind: Literal["none"]


Resolved = ResolvedEmbedded | ResolvedRemote | ResolvedNothing


class ConfigViewReply(TypedDict, total=False):
    config: dict[str, object]
    resolved: Resolved
    origins: list[ValueOrigin]


class ConfigView(TargetRequest[ConfigViewReply], kw_only=True):
    """The merged config or, with `resolved`, where a request would go."""

    resolved: bool = False
    origins: bool = False
    as_typed: bool = False
    """Whether a duration comes as its file has it, and not in seconds."""
    actor: str | None = None
    format: str | None = None


class ConfigCheckReply(TypedDict):
    files: list[str]
    errors: list[Error]
    notes: list[str]


class ConfigCheck(Request[ConfigCheckReply]):
    """Every problem in every config file."""


class ConfigMigrateReply(TypedDict):
    diff: str
    trusts: list[str]
    not_carried_over: list[str]
    written: list[str]
    backups: list[str]


class ConfigMigrate(Request[ConfigMigrateReply], kw_only=True):
    """The change to `version: 1`. It is made only with `write`."""

    write: bool = False


class UseReply(TypedDict):
    graph: str | None
    server: str | None


class Use(Request[UseReply], kw_only=True):
    """Saves a graph or a server as the default. With none, it clears the choice."""

    graph: str | None = None


class DefaultReply(TypedDict):
    default: DefaultFields | None


class Default(Request[DefaultReply]):
    """Where a command goes that names no server and no graph."""


# The daemon itself.


class HelloReply(TypedDict):
    is_stopping: bool
    pid: NotRequired[int]


class Hello(Request[HelloReply], kw_only=True):
    """Tells the daemon the client's release. Other clients than ours need not send it.

    If it `is_stopping`, it is out of date: wait for the connection to end, and connect again.
    Its `pid` shows whether the socket is forwarded.
    """

    version: str
    home: bytes = b""
    may_start: bool = False


class InfoReply(TypedDict):
    pid: int
    version: str
    socket: str
    home: str
    started_at: str
    vault: VaultState | None


class Info(Request[InfoReply]):
    """Facts about the running daemon."""


class StopReply(TypedDict):
    pid: int


class Stop(Request[StopReply]):
    """The connection ends when the daemon has. It is refused while a refresh cannot be stored."""


AuditRecord = dict[str, object]
"""A line of the log, which any release may have written."""


class AuditReply(TypedDict):
    records: list[AuditRecord]


class Audit(Request[AuditReply], kw_only=True):
    """The last records of the audit log."""

    limit: Annotated[int, Meta(ge=1)] = 20
    server: str | None = None


class Finding(TypedDict):
    check: str
    level: Literal["ok", "warning", "error"]
    message: str
    fix: str | None
    code: NotRequired[str]


class DoctorReply(TypedDict):
    findings: list[Finding]


class Doctor(Request[DoctorReply]):
    """Looks for problems."""


# Gates.


class ServedGraph(TypedDict):
    url: str | None
    state: GraphState


class ServedGraphs(TypedDict):
    graphs: dict[str, ServedGraph]
    catalog: str | None


class GateUpstream(TypedDict):
    server: str | None
    root: str


class GateOpenReply(ServedGraphs):
    upstream: GateUpstream | None
    source: str | None
    open: bool
    tokens: str | None
    issuers: list[str]
    bind: str
    no_looser: NotRequired[bool]
    """Confirms that `earlier` was checked. A daemon of release 0.1.0 would ignore it."""
    actor_tokens: NotRequired[str]
    """Their file. It confirms that they are in force, as `no_looser` does."""
    upstream_decides: NotRequired[bool]
    no_reads_without_policy: NotRequired[bool]
    """Confirms that it is in force. A daemon before release 0.3.0 would ignore it."""
    gate: NotRequired[str]
    """What `GateJoin` takes. A daemon of release 0.1.0 has no such operation."""
    client_ids: NotRequired[dict[str, str]]
    """By issuer, the client that people sign in as."""


class EarlierGate(TypedDict):
    """What a client was last told of its gate, before it lost the connection."""

    source: str | None
    graphs: dict[str, ServedGraph]


class GateOpen(Request[GateOpenReply], kw_only=True):
    """Loads a gate's verifiers and policies. They last as long as any connection that has them.

    After a lost connection, open the gate again with `earlier`, and a looser one is refused.
    """

    upstream: str | None = None
    cluster: str | None = None
    graph: str | None = None
    unauthenticated: bool = False
    flat_upstream: bool = False
    actor_tokens: str | None = None
    forward_static_tokens: bool = False
    upstream_decides: bool = False
    no_reads_without_policy: bool = False
    earlier: EarlierGate | None = None


class GateJoin(Request[GateOpenReply], kw_only=True):
    """Shares a gate that another connection has opened."""

    gate: str


class NeedFields(TypedDict):
    """A `conventions.needs.Need`, as a map."""

    action: str
    branch: NotRequired[str | None]
    target: NotRequired[str | None]


class Unauthenticated(TypedDict):
    outcome: Literal["unauthenticated"]
    reason: str
    claim: NotRequired[str]
    message: NotRequired[str]
    """With `claim`, for a well-signed token: what its caller may be told."""
    refused_actor: NotRequired[str]
    """Whom the token names, if that is certain. It is for the log, and grants nothing."""


class Decided(TypedDict):
    outcome: Literal["allow", "deny", "throttled"]
    actor: str
    kind: str
    rules: list[str | None]
    rule: NotRequired[str | None]
    slot: NotRequired[int]
    message: NotRequired[str]
    """With a denial: why the actor's groups are not known, or that no rule is for it."""
    upstream_token: NotRequired[str]
    earlier_upstream_tokens: NotRequired[list[str]]
    """To be tried in turn, if the upstream does not know that one yet."""
    holds_for: NotRequired[float]
    """For that many seconds from when it was asked, the same question need not be asked again."""
    graphs: NotRequired[dict[str, ServedGraph]]
    """Only if they have changed since this connection was last told of them."""


class Verify(Request[Unauthenticated | Decided], kw_only=True):
    """Who holds `token`, and whether they have each of `needs`.

    `admit` is a write's size in bytes, for which the reply has a `slot`. `rules` has the rule for
    each need, up to the first that is denied. `deny-list` and `no-actor-token` deny any need.
    """

    token: str | None = None
    graph: str | None = None
    needs: tuple[NeedFields, ...] = ()
    admit: Annotated[int, Meta(ge=0)] | None = None


class TokenAccepted(TypedDict):
    accepted: Literal[True]
    actor: str
    kind: str
    groups: list[str]
    is_actor_named: bool
    unnamed_groups: list[str]
    notes: list[str]


class TokenRefused(TypedDict):
    accepted: Literal[False]
    claim: str | None
    message: str
    hint: str


class GateExplain(Request[TokenAccepted | TokenRefused], kw_only=True):
    """For the operator: whom a token names, or which check it fails."""

    token: str


class Release(Request[Empty], kw_only=True):
    """Gives back a write's slot. The end of the connection does so too."""

    slot: int


class KeyHealth(TypedDict):
    age: float
    usable: bool


class InForce(TypedDict):
    kind: str
    name: str
    digest: str | None
    """None once nothing of that kind and name is in force."""
    since: str


class GateHealthReply(ServedGraphs):
    in_force: NotRequired[list[InForce]]
    """What has changed since this connection last asked. The first time, it is everything."""
    notices: list[str]
    failures: dict[str, int]
    keys: dict[str, KeyHealth]
    bundle_serial: int | None


class GateHealth(Request[GateHealthReply]):
    """New notices, failures by source, and the gate's keys and graphs as they are now."""


class GateInitReply(TypedDict):
    written: list[str]
    actor_claim: str
    groups_claim: str


class GateInit(Request[GateInitReply], kw_only=True):
    """Writes a gate's first config and policy."""

    folder: str
    graphs: Annotated[tuple[str, ...], Meta(min_length=1)]
    issuer: str
    audience: str
    client_id: str | None = None
    actor_claim: str | None = None
    groups_claim: str | None = None
    ca_file: str | None = None


class ActorRow(TypedDict):
    actor: str
    has_token: bool
    earlier_token_until: str | None
    has_upstream_token: bool
    is_allowlisted: bool
    is_denied: bool


class ListFile(TypedDict):
    kind: str
    file: str
    digest: str


class ActorsListReply(TypedDict):
    actors: list[ActorRow]
    lists: list[ListFile]


class ActorsRequest(Request[Reply], kw_only=True):
    """`tokens` and `actor_tokens` name the gate's token files."""

    tokens: str | None = None
    actor_tokens: str | None = None


class ActorsList(ActorsRequest[ActorsListReply]):
    """What `omnigraph-gate actors list --json` prints."""


class ActorsChangeReply(TypedDict):
    actor: str
    token: str | None
    """A new one, for the caller whom it names."""
    changes: list[str]
    still_needed: list[str]


class ActorsAdd(ActorsRequest[ActorsChangeReply], kw_only=True):
    """Lets an actor in."""

    actor: str
    with_token: bool = False


class ActorsRemove(ActorsRequest[ActorsChangeReply], kw_only=True):
    """Shuts an actor out."""

    actor: str


class ActorsRotate(ActorsRequest[ActorsChangeReply], kw_only=True):
    """Replaces an actor's token. The old one works on for the `overlap`."""

    actor: str
    overlap: str = "1h"


# Leases.


class ScopeFields(TypedDict):
    server: str | None
    graph: str | None
    """None on a server from before 0.7 that has one graph, and no id for it."""
    branch: str | None
    snapshot: str | None
    write: str | None
    queries: list[str]
    stored_only: NotRequired[bool]
    text: str
    """What it allows, in words."""


class LeaseOpenReply(TypedDict):
    lease: str
    scope: ScopeFields
    expires_at: str
    url: str
    root: str
    choice: ChoiceFields
    """The flags with which the user reaches the same graph."""
    credential: CredentialFields
    variables: dict[str, str]
    config: str
    token_variables: list[str]
    token_prefixes: list[str]
    withheld: list[str]
    secret_paths: list[str]
    source_programs: list[str]
    project_file: str | None
    out_of_order: NotRequired[bool]
    """Whether this daemon heeds that field of a request. Release 0.2.0 does not."""
    log: NotRequired[str]


class LeaseOpen(TargetRequest[LeaseOpenReply], kw_only=True):
    """Opens a lease, which ends with this connection. The client serves its requests.

    The reply says what to give the command, which variables to remove, which `secret_paths` to
    hide, and which `source_programs` and `project_file` to keep read-only.
    """

    proxy_url: str
    proxy_token: str
    command: Annotated[tuple[str, ...], Meta(min_length=1)]
    omnigraph: str | None = None
    """The path of an `omnigraph` that the daemon may run, to learn its release."""
    write: str | None = None
    queries: tuple[str, ...] = ()
    stored_only: bool = False
    duration: str | None = None
    is_resumable: bool = False
    resumes: str | None = None
    """The resumable lease that it follows. A revoke of that one prevents it, as does a lock."""


RequestKind = Literal["public", "catalog", "schema", "stored", "inline", "other"]


class LoggedLine(TypedDict):
    text: str
    end: int
    log: str
    """The file that it is in, which changes as the lease's log grows. `end` is a place in that."""
    reuse_seconds: float
    """For how long the holder may allow the same request again, by repeating the line."""


class LeaseJudgeReply(TypedDict):
    outcome: Literal["allow", "deny", "no_graph", "ended"]
    reason: str | None
    line: NotRequired[LoggedLine]


class LeaseJudge(Request[LeaseJudgeReply], kw_only=True):
    """Whether the connection's lease allows a request. A refusal is logged, as is a `final` yes.

    To repeat a `line`, first see that the daemon still holds its `flock` on that `log`, and then
    append the line with a new `time`. A status may be written over the `null` before its `end`.
    """

    route: str = ""
    kind: RequestKind = "other"
    query: str | None = None
    snapshot: str | None = None
    fetches: bool = False
    graph: str | None = None
    needs: tuple[NeedFields, ...] = ()
    final: bool = True


class LeaseRefused(Request[Empty], kw_only=True):
    """Logs a request that the client has turned away itself."""

    route: str
    status: int
    query: str | None = None


class LeaseHost(Request[Empty], kw_only=True):
    """Logs a host that a closed sandbox has asked for."""

    host: str
    reason: str | None = None
    """Why it was refused, if it was."""


class KeyFields(TypedDict):
    variable: str
    login: str | None
    login_url: str | None
    """None unless that login has a credential."""
    url: str | None
    header: str
    url_variable: str | None
    path: str
    arguments: list[str]


class PresetReply(TypedDict):
    home: str
    command: list[str]
    arguments: list[str]
    needs_mcp: bool
    hosts: list[str]
    sign_in_hosts: list[str]
    read: list[str]
    write: list[str]
    pass_env: list[str]
    env: dict[str, str]
    home_files: dict[str, str]
    brokered: list[KeyFields]


class PresetGet(Request[PresetReply], kw_only=True):
    """A preset, joined with those that it extends."""

    name: str


class LeaseCredential(Request[GetReply], kw_only=True):
    """The lease's credential, only for the process that opened it, and not after `lock`.

    With `out_of_order` it holds up no later request, so tell the replies apart by `id`.
    """

    lease: str
    rejected: str | None = None
    out_of_order: bool = False


LeaseEnd = Literal["exit", "killed", "expiry", "revoke", "lock", "logout", "stop"]


class LeaseEndReply(TypedDict):
    lease: str
    ended_by: LeaseEnd
    reason: str


class LeaseWait(Request[LeaseEndReply], kw_only=True):
    """Waits for a lease's end, on a connection of its own or `out_of_order`."""

    lease: str
    out_of_order: bool = False


class LeaseClose(Request[LeaseEndReply]):
    """Ends the connection's lease."""


class LeaseRevoke(Request[LeaseEndReply], kw_only=True):
    """Ends any lease."""

    lease: str


class LeaseRow(TypedDict):
    id: str
    scope: ScopeFields
    command: list[str]
    pid: int
    seconds_left: int
    allowed: int
    refused: int


class LeasesReply(TypedDict):
    leases: list[LeaseRow]


class Leases(Request[LeasesReply]):
    """Those that are running."""


class LeaseLogReply(TypedDict):
    records: list[AuditRecord]
    next_offset: int | None
    end_offset: int
    """Where to go on from later, when there may be more."""
    is_running: bool


class LeaseLog(Request[LeaseLogReply], kw_only=True):
    """A page of a lease's log. Go on from `next_offset`, unless that is nil."""

    lease: str
    offset: Annotated[int, Meta(ge=0, lt=2**62)] = 0
    last: Annotated[int, Meta(ge=0, lt=2**62)] | None = None
    """In place of `offset`: begin this many lines before the end."""
    follow: bool = False
    """Stop before a recent request whose status has yet to come."""


# What is known of a graph's branches.


class ReviewFields(TypedDict):
    target: str
    commit: str
    target_commit: str | None
    """None for a plain comparison, which says nothing exact about the target."""
    changes: str
    """A digest of all that was shown."""


class BranchFields(TypedDict):
    name: str
    lease: str | None
    """The last one that made or wrote it."""
    base: str | None
    """The branch that a lease made it from."""
    start: str | None
    """The commit at which it was made, by which a later branch of that name is told apart."""
    scratch_of: int | None
    """If it is a review's scratch branch, the process that made it."""
    reviews: list[ReviewFields]


class BranchWriter(TypedDict):
    lease: str
    branch: str


class BranchesReply(TypedDict):
    branches: list[BranchFields]
    writers: list[BranchWriter]


class Branches(Request[BranchesReply], kw_only=True):
    """What a server does not know of the branches of the graph at `url`."""

    url: str


class BranchRequest(Request[Empty], kw_only=True):
    url: str
    name: Annotated[str, Meta(max_length=1024)]


class BranchMade(BranchRequest, kw_only=True):
    """Notes a new branch, the `base` that it was made from, and the commit at its `start`."""

    base: str | None = None
    start: str | None = None
    is_scratch: bool = False


class BranchReviewed(BranchRequest, kw_only=True):
    """Records a review. A connection that has a lease is refused."""

    review: ReviewFields


class BranchGone(BranchRequest):
    """Forgets a branch."""


# Policies and bundles.


class PolicyCheckReply(TypedDict):
    rules: list[str]
    groups: list[str]


class PolicyCheck(Request[PolicyCheckReply], kw_only=True):
    """Whether a policy file is valid."""

    file: str


class PolicyExplainReply(TypedDict):
    decision: Ruling
    rule: str | None


class PolicyExplain(Request[PolicyExplainReply], kw_only=True):
    """A policy file's decision on one request."""

    file: str
    actor: str
    action: str
    branch: str | None = None
    target_branch: str | None = None
    groups: tuple[str, ...] = ()


class CaseResult(PolicyExplainReply):
    id: str
    expect: Ruling


class PolicyTestReply(TypedDict):
    cases: list[CaseResult]


class PolicyTest(Request[PolicyTestReply], kw_only=True):
    """A policy file's decisions on a file of cases."""

    file: str
    tests: str


class BundleKeygenReply(TypedDict):
    private_key: str
    public_key: str


class BundleKeygen(Request[BundleKeygenReply], kw_only=True):
    """Writes a pair of keys for signing bundles."""

    name: str


class BundleSummary(TypedDict):
    serial: int
    keys: int
    policies: list[str]
    allowlist: int | None


class BundleSignReply(BundleSummary):
    file: str


class BundleSign(Request[BundleSignReply], kw_only=True):
    """Checks the files, and signs them as one bundle. `policies` has files by scope."""

    key: str
    out: str
    serial: Annotated[int, Meta(ge=0, lt=2**53)]
    jwks: dict[str, str] = field(default_factory=dict)
    """Files by issuer. The issuer "" stands for the gate's only one."""
    policies: dict[str, str] = field(default_factory=dict)
    allowlist: str | None = None


class BundleVerify(Request[BundleSummary], kw_only=True):
    """Checks a bundle's signature, and each of its parts."""

    file: str
    public_keys: tuple[str, ...]
