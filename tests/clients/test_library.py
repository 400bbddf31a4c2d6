import concurrent.futures
import copy
import multiprocessing
import os
import pickle

import httpx
import pytest
import requests
import trio

import omnigraph_cred
from omnigraph_cred import AsyncClient, Auth, Client
from tests.support.home import URL


def test_store_get_and_erase(home, caplog):
    with Client() as client:
        assert client.store("prod", "marked", url=URL) == "file"
        assert "plain text" in caplog.text
        credential = client.get(f"{URL}/graphs/kb")
        assert (credential.server, credential.endpoint, credential.token) == ("prod", URL, "marked")
        assert "marked" not in repr(credential)
        assert client.token("prod") == client.token(graph="prod/kb") == "marked"
        assert (client.erase("prod"), client.erase("prod")) == (True, False)


def test_errors_are_typed(home):
    with pytest.raises(omnigraph_cred.UnavailableError):
        Client(start=False).token("prod")
    with pytest.raises(omnigraph_cred.NotFoundError) as caught:
        Client().token("prod")
    copy = pickle.loads(pickle.dumps(caught.value))
    assert (type(copy), copy.code, copy.exit_code) == (
        omnigraph_cred.NotFoundError,
        "unknown_server",
        3,
    )
    with pytest.raises(omnigraph_cred.UsageError, match="1 MiB"):
        Client().store("prod", "x" * 2**21)


def test_the_shared_variable_goes_to_a_strange_url_only_on_request(home):
    client = Client(env={"OMNIGRAPH_BEARER_TOKEN": "B"})
    for more in ({}, {"graph": "kb"}):
        with pytest.raises(omnigraph_cred.NotFoundError):
            client.token("https://stranger.test", **more)
    assert client.token("https://stranger.test", fallback=True) == "B"


def test_it_reconnects_after_the_daemon_is_killed(home):
    client = Client()
    client.store("prod", "T", url=URL)
    home.kill()
    assert client.token("prod") == "T"


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_threads_and_forks_never_get_each_others_answers(home):
    client = Client()
    for name in "abcd":
        client.store(name, name, url=f"https://{name}.test")

    def always_own(name):
        return all(client.token(name) == name for _ in range(300))

    if (child := os.fork()) == 0:
        try:
            os._exit(not always_own("a"))
        finally:
            os._exit(2)
    with concurrent.futures.ThreadPoolExecutor() as pool:
        assert all(pool.map(always_own, "bcd"))
    assert os.waitpid(child, 0)[1] == 0


async def test_async_calls_run_side_by_side_and_can_be_cancelled(home):
    os.mkfifo(home.path / "answer")
    home.config(
        "servers: {slow: {url: https://slow.test, auth: {bearer: {token: {command: [cat, answer]}}}}}"
    )
    async with AsyncClient() as client, trio.open_nursery() as nursery:
        nursery.start_soon(client.token, "slow")
        async with await trio.open_file(home.path / "answer", "w") as answer:
            await client.store("prod", "T", url=URL)
            nursery.cancel_scope.cancel()
            with trio.CancelScope(shield=True):
                await answer.write("late")
    assert await client.token("prod") == "T" and await client.erase("prod")


def by_httpx(url):
    return httpx.get(url, auth=Auth(), follow_redirects=True)


def by_async_httpx(url):
    async def get():
        async with httpx.AsyncClient(auth=Auth(), follow_redirects=True) as client:
            return await client.get(url)

    return trio.run(get)


def by_requests(url):
    return requests.get(url, auth=Auth(), timeout=30)


@pytest.mark.parametrize("get", [by_httpx, by_async_httpx, by_requests])
def test_the_auth_object_asks_for_each_url_and_each_redirect(home, upstream, other, get):
    home.login(url=f"{upstream.url}/a")
    hops = {"/a/1": "/a/2", "/a/2": "/b/3", "/a/out": f"{other.url}/a/4"}
    upstream.script = lambda seen: (
        (302, b"", {"location": hops[seen.path]}) if seen.path in hops else None
    )
    for path in ("/a/1", "/a/out", "/c"):
        assert get(upstream.url + path).status_code == 200
    seen = [(request.path, request.token) for request in (*upstream.requests, *other.requests)]
    assert seen == [
        ("/a/1", "T"),
        ("/a/2", "T"),
        ("/b/3", None),
        ("/a/out", "T"),
        ("/c", None),
        ("/a/4", None),
    ]


@pytest.mark.afresh
def test_a_session_goes_to_a_worker_process_and_its_response_comes_back(home, upstream):
    home.login(url=upstream.url)
    session = requests.Session()
    session.auth = Auth()
    session.get(upstream.url)
    spawning = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, spawning) as workers:
        response = workers.submit(session.get, upstream.url).result()
    assert response.request.headers["authorization"] == "Bearer T"
    assert [seen.token for seen in upstream.requests] == ["T", "T"]


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_a_copy_of_a_client_keeps_its_settings_and_no_secret_of_the_process(
    home, monkeypatch, clone
):
    home.login()
    given, usual = Client(env={"OMNIGRAPH_TOKEN_PROD": "given"}), Client()
    assert given.token("prod") == clone(given).token("prod") == "given"
    assert trio.run(clone(AsyncClient()).token, "prod") == "T"
    copied = clone(usual)
    monkeypatch.setenv("OMNIGRAPH_TOKEN_PROD", "marked")
    assert copied.token("prod") == "marked" and b"marked" not in pickle.dumps(usual)
