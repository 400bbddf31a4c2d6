"""Each recipe for jobs, against a stand-in of its issuer and a real gate."""

import pytest

from tests.support.gate import Signer
from tests.support.home import URL, need, write
from tests.support.idp import entra
from tests.support.idp.auth0 import Auth0
from tests.support.idp.cognito import Cognito
from tests.support.idp.github_actions import GitHubActions
from tests.support.idp.gitlab import GitLab
from tests.support.idp.kubernetes import Kubernetes
from tests.support.idp.okta import Okta
from tests.support.idp.standin import App
from tests.support.recipes import claims_of

SECRET = "s3cret+of/the:job"
JOB = App("cli", SECRET, grants=("client_credentials",))
ENTRA = {"TENANT_ID": entra.TENANT, "CLIENT_ID": entra.CLIENT}
WITH_SECRET = "Jobs with a client secret"


def test_github_actions(home, internet, recipe, upstream):
    need("curl", "jq")
    github = GitHubActions(internet)
    owner = claims_of(github.token("acme/graphs"))["repository_owner_id"]
    followed = recipe("GitHub Actions", OWNER_ID=owner)
    followed.start_gate(upstream)
    followed.write_client_file()
    job, github.minted = github.job("acme/graphs"), 0
    assert [followed.actor(env=job) for _ in range(2)] == ["acme/graphs"] * 2 and github.minted == 1
    followed.blanks["cache: 4m"] = "cache: 1ms"
    followed.write_client_file()
    first = home.token("work", env=job)
    assert followed.actor(env=job) == "acme/graphs" and home.token("work", env=job) != first

    upstream.requests.clear()
    error = home.error("api", "/schema", "--server", "work", env=github.job("stranger/graphs"))
    assert "401" in error["message"] and "'repository_owner_id' claim" in error["message"]
    assert owner not in error["message"] and upstream.requests == []


def test_an_enterprises_own_issuer_is_not_public(internet, recipe, upstream):
    github, followed = GitHubActions(internet, "acme"), recipe("GitHub Actions")
    followed.start_gate(upstream, issuer=github.issuer, require=None)
    assert followed.gate.status("GET", "/schema", token=github.token("acme/x", "omnigraph")) == 200


def test_gitlab_ci(home, internet, recipe, upstream):
    gitlab, followed = GitLab(internet), recipe("GitLab")
    for_jobs = {"audience": "omnigraph", "actor_claim": "project_path"}
    followed.start_gate(upstream, **for_jobs, require={"namespace_path": "acme"})

    def job(project):
        token = gitlab.job_token(project, "omnigraph")
        return {"OMNIGRAPH_SERVER": URL, "OMNIGRAPH_BEARER_TOKEN": token}

    assert '"actor":"acme/graphs"' in home.ok("api", "/schema", env=job("acme/graphs"))
    assert "'namespace_path' claim" in home.error("api", "/schema", env=job("evil/x"))["message"]


@pytest.fixture
def cluster(home, internet, recipe):
    kubernetes = Kubernetes(internet)
    mounted = kubernetes.mount(home.root / "secrets" / "kubernetes.io" / "serviceaccount")
    return kubernetes, recipe("Kubernetes", **{"/var/run/secrets": home.root / "secrets"}), mounted


def test_kubernetes(home, cluster, upstream):
    kubernetes, followed, mounted = cluster
    followed.start_gate(upstream, "--config", "omnigraph.yaml")
    followed.write_client_file()
    projected = home.root / "secrets" / "omnigraph" / "token"
    for account in ("triage", "after-a-rotation"):
        write(projected, kubernetes.token("agents", account, "omnigraph"))
        assert followed.actor() == f"system:serviceaccount:agents:{account}"
    write(projected, kubernetes.token("elsewhere", "triage", "omnigraph"))
    error = home.error("api", "/schema", "--server", "work")
    assert "'kubernetes.io.namespace' claim" in error["message"]
    # The gate's own token went to the issuer, and not to the other host that discovery names.
    hosts = {seen.headers["host"] for seen in kubernetes.site.requests}
    assert hosts == {"kubernetes.default.svc.cluster.local"}

    kubernetes.api_tokens.clear()
    kubernetes.signer = Signer(kubernetes.issuer, "k2", "RS256")
    kubernetes.mount(mounted)
    token = kubernetes.token("agents", "triage", "omnigraph")
    assert followed.explain("--config", "omnigraph.yaml", token=token)["accepted"]


@pytest.mark.parametrize(
    ("left_out", "says"), [("token_file", "`token_file`"), ("ca_file", "CERTIFICATE_VERIFY_FAILED")]
)
def test_a_cluster_gives_no_keys_without(home, cluster, upstream, left_out, says):
    cluster[1].write_gate_file(**{left_out: None})
    flags = ("--upstream", upstream.url, "--config", "omnigraph.yaml")
    error = home.error("check", *flags, program="omnigraph-gate")
    assert error["code"] == "unavailable" and says in error["message"] + error["hint"]


def test_a_file_that_was_only_found_cannot_send_a_token_from_outside(home, cluster, upstream):
    kubernetes, followed, _ = cluster
    followed.write_gate_file()
    error = home.error("check", "--upstream", upstream.url, program="omnigraph-gate")
    assert error["code"] == "untrusted" and "--config" in error["hint"]
    assert kubernetes.site.requests == []


CLIENTS = {
    "Entra ID": (
        lambda i: entra.Entra(i, App(entra.CLIENT, SECRET), token_version=2),
        *(ENTRA, "", {}, entra.object_id(entra.CLIENT)),
    ),
    "Okta": (
        lambda i: Okta(i, JOB, custom_scopes=["graph"]),
        *({}, "scopes: [graph]", {}, "cli"),
    ),
    "Auth0": (lambda i: Auth0(i, JOB, apis=[URL], secret_in="basic"), {}, "", {}, "cli@clients"),
    "Cognito": (
        lambda i: Cognito(i, JOB, pool="us-east-1_X", scopes=["og/read"], resource_servers=["og"]),
        *({"POOL_ID": "us-east-1_X"}, "scopes: [og/read]", {"actor_claim": None}, "cli"),
    ),
}


@pytest.mark.parametrize("heading", CLIENTS)
def test_client_credentials(home, internet, recipe, upstream, heading):
    make, blanks, more, gate_changes, actor = CLIENTS[heading]
    provider = make(internet)
    recipe(heading, **blanks).start_gate(upstream, **gate_changes)
    in_file = {"https://id.example.com": provider.issuer, "grant:": f"{more}\n        grant:"}
    job = recipe(WITH_SECRET, **blanks, **in_file)
    job.write_client_file()
    wrong = home.error("token", "work", env={"GRAPH_CLIENT_SECRET": "wrong"})
    assert wrong["code"] == "remote_error" and "`client_secret`" in wrong["hint"]

    home.env["GRAPH_CLIENT_SECRET"] = SECRET
    assert job.actor() == actor
    first = home.token("work")
    # Auth0's tokens have no id, so two from the same second would otherwise be equal.
    provider.life += 1
    home.ok("lock")
    assert job.actor() == actor and home.token("work") != first
    assert home.holders(SECRET) == home.holders(first) == []


def test_a_workload_shows_entra_its_own_token(home, internet, recipe, upstream):
    kubernetes, subject = Kubernetes(internet), "system:serviceaccount:agents:triage"
    federated = {entra.CLIENT: (kubernetes.signer, subject)}
    provider = entra.Entra(internet, App(entra.CLIENT), token_version=2, federated=federated)
    followed = recipe("Entra ID", **ENTRA)
    followed.start_gate(upstream)
    flags = ("--issuer", provider.issuer, "--grant", "client_credentials")
    flags += ("--client-assertion-from", "file:own-token")
    write(home.cwd / "own-token", kubernetes.token("agents", "other", "api://AzureADTokenExchange"))
    assert "federated credential for" in followed.log_in(None, *flags).stderr
    write(
        home.cwd / "own-token", kubernetes.token("agents", "triage", "api://AzureADTokenExchange")
    )
    assert "Nothing is stored" in followed.log_in(None, *flags).stdout
    assert followed.actor(cwd=home.root) == entra.object_id(entra.CLIENT)
