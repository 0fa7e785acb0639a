"""HTTP requests to servers on loopback. Proxy settings in the environment are ignored."""

import io
from contextlib import closing
from http.client import HTTPConnection
from urllib.error import HTTPError

from .wait import PATIENCE_SECONDS


def fetch(port: int, path: str, token: str = "") -> bytes:
    """Returns the body of a GET request's response. Raises HTTPError unless the status is 200."""
    with closing(HTTPConnection("127.0.0.1", port, timeout=PATIENCE_SECONDS)) as connection:
        connection.request("GET", path, headers={"Authorization": f"Bearer {token}"} if token else {})
        response = connection.getresponse()
        body = response.read()
    if response.status != 200:
        raise HTTPError(path, response.status, response.reason, response.headers, io.BytesIO(body))
    return body
