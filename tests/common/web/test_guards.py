import pytest
from aiohttp import web
from aiohttp.test_utils import TestClient as Client
from aiohttp.test_utils import TestServer as Server

from ballast.common.errors import BallastError
from ballast.common.web import Guard, add_static, is_loopback, make_app, private, read_json, read_token
from tests.support import SAVED_FORMS

TOKEN = "a-token-for-the-tests"
BEARER = {"Authorization": f"Bearer {TOKEN}"}
JSON = {"Content-Type": "application/json"}


@pytest.fixture
async def serve(tmp_path):
    clients = []

    async def hello(request):
        return web.json_response("hello")

    @private
    async def echo(request):
        return web.json_response(await read_json(request))

    async def broken(request):
        raise KeyError("a secret")

    async def serve(loopback=True, token=TOKEN, **options):
        guard = Guard(
            loopback=loopback, token=token, names=["Ballast.example.org"], names_option="http_names"
        )
        app = make_app(guard, max_body=5000, **options)
        app.add_routes([web.get("/hello", hello), web.post("/change", hello), web.post("/echo", echo)])
        app.router.add_get("/broken", broken)
        (tmp_path / "index.html").write_text("<p>hi")
        (tmp_path / "notes.txt").write_text("not for serving")
        add_static(app, tmp_path)
        clients.append(Client(Server(app)))
        await clients[-1].start_server()
        return clients[-1]

    yield serve
    for client in clients:
        await client.close()


@pytest.mark.parametrize(
    ("loopback", "token", "headers", "statuses"),
    [
        (True, TOKEN, {}, [200, 200, 401]),
        (True, TOKEN, BEARER, [200, 200, 200]),
        (True, None, BEARER, [200, 200, 403]),
        (True, TOKEN, {"X-Forwarded-For": "192.0.2.1"}, [200, 401, 401]),
        (True, TOKEN, {"Host": "ballast.example.org"}, [200, 401, 401]),
        (False, TOKEN, {}, [200, 401, 401]),
        (False, TOKEN, {"Authorization": f"Bearer {TOKEN}x"}, [200, 401, 401]),
        (False, TOKEN, {"Authorization": "Bearer é"}, [200, 401, 401]),
        (False, TOKEN, {"Authorization": f"bearer {TOKEN}"}, [200, 200, 200]),
        (False, None, {"Authorization": "Bearer "}, [200, 403, 403]),
    ],
)
async def test_who_needs_the_token(serve, loopback, token, headers, statuses):
    client = await serve(loopback, token)
    requests = [("GET", "/hello"), ("POST", "/echo"), ("POST", "/change")]
    assert [(await client.request(*each, json={}, headers=headers)).status for each in requests] == statuses


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Host": "localhost:1"}, 200),
        ({"Host": "[::1]:80"}, 200),
        ({"Host": "BALLAST.example.org.:443"}, 200),
        ({"Host": "rebound.example.net"}, 403),
        ({"Host": "127.0.0.1.example.net"}, 403),
        ({"Host": "localhost@example.net"}, 403),
        ({"Host": "localhost:1", "Origin": "http://localhost:1", "Sec-Fetch-Site": "same-origin"}, 200),
        ({"Host": "localhost:1", "Origin": "http://localhost:2"}, 403),
        ({"Origin": "null"}, 403),
        ({"Sec-Fetch-Site": "same-site"}, 403),
        ({"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "document"}, 403),
    ],
)
async def test_other_sites_are_refused_even_with_the_token(serve, headers, status):
    client = await serve()
    assert (await client.post("/change", headers=BEARER | headers)).status == status


async def test_a_link_may_lead_to_a_page_but_not_embed_it(serve):
    client = await serve()
    for destination, status in [("document", 200), ("iframe", 403), ("script", 403)]:
        headers = {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": destination}
        assert (await client.get("/", headers=headers)).status == status


@pytest.mark.parametrize(
    ("body", "headers", "status", "words"),
    [
        (b"{}", {}, 415, "must be JSON"),
        (b'{"a": }', JSON, 400, "not valid JSON"),
        (b'{"a": NaN}', JSON, 400, "NaN is not a number"),
        (b"[]", JSON, 400, "JSON object"),
        (b"[" * 4900, JSON, 400, "JSON"),
        (b"1" * 4900, JSON, 400, "too long a number"),
        (b" " * 5001, JSON, 413, "5,000 bytes"),
    ],
    ids=range(7),
)
async def test_bad_bodies(serve, body, headers, status, words):
    response = await (await serve()).post("/echo", data=body, headers=headers)
    assert response.status == status
    assert words in (await response.json())["error"]["message"]


async def test_the_limit_holds_for_a_body_of_unstated_length(serve):
    client = await serve()
    for size, status in [(5000, 200), (5001, 413), (50000, 413)]:
        response = await client.post("/echo", data=b"{}".ljust(size), headers=JSON, chunked=True)
        assert response.status == status


async def test_errors_are_json_and_carry_the_security_headers(serve):
    faults = []
    client = await serve(on_fault=faults.append)
    for method, path, status in [("GET", "/none", 404), ("PUT", "/hello", 405), ("GET", "/broken", 500)]:
        response = await client.request(method, path)
        assert response.status == status
        assert "secret" not in (await response.json())["error"]["message"]
        assert "default-src 'none'" in response.headers["Content-Security-Policy"]
    assert [type(fault) for fault in faults] == [KeyError]


async def test_static_files(serve):
    client = await serve()
    assert await (await client.get("/")).text() == "<p>hi"
    style = await client.get("/static/ballast.css")
    assert style.content_type == "text/css"
    again = await client.get("/static/ballast.css", headers={"If-None-Match": style.headers["ETag"]})
    assert again.status == 304
    for path in ("/static/notes.txt", "/static/..%2fguard.py"):
        assert (await client.get(path)).status == 404


@pytest.mark.parametrize("form", [form for form in SAVED_FORMS if "comment" not in form])
def test_a_token_file_however_it_was_saved(tmp_path, form):
    (tmp_path / "token").write_bytes(SAVED_FORMS[form](f"{TOKEN} \n"))
    assert read_token(str(tmp_path / "token")) == TOKEN


@pytest.mark.parametrize(
    ("text", "words"), [("\n", "empty"), ("short", "has 5"), ("two words" * 3, "spaces")]
)
def test_a_bad_token_file(tmp_path, text, words):
    (tmp_path / "token").write_text(text)
    with pytest.raises(BallastError, match=words):
        read_token(str(tmp_path / "token"))


def test_what_counts_as_loopback():
    assert all(map(is_loopback, ["127.0.0.1", "127.8.0.1", "::1", "localhost"]))
    assert not any(map(is_loopback, ["0.0.0.0", "::", "", "192.0.2.1", "localhost.example.org"]))
