"""A browser with a cookie jar, which follows links and sends forms."""

import gzip
import http.client
import re
from contextlib import closing
from html.parser import HTMLParser
from typing import NamedTuple
from urllib.parse import urlencode

HOST = "lab.test"
DIRECT = "judge-direct"
"""Ends the agent of a request that goes straight to the origin, so that its access log tells those from the cache's."""
HEADERS = {
    "Host": HOST,
    "User-Agent": "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0 Safari/537.36",
    "Accept": "text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8",
    "Accept-Encoding": "gzip",
    "Accept-Language": "en-US,en;q=0.9",
    "Sec-Fetch-Mode": "navigate",
    "Sec-Fetch-Dest": "document",
}

Jar = dict[str, tuple[str, str]]
"""Each cookie's value and path."""


class Reply(NamedTuple):
    status: int
    location: str | None
    text: str
    detail: str
    is_hit: bool


class Forms(HTMLParser):
    """The action and the fields of each form in a page."""

    def __init__(self, text: str) -> None:
        super().__init__()
        self.found: list[tuple[str, dict[str, str]]] = []
        self.feed(text)

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        given = {name: value or "" for name, value in attrs}
        is_field = tag in ("input", "textarea", "button") and "name" in given and given.get("type") != "checkbox"
        if tag == "form":
            self.found.append((given.get("action", ""), {}))
        elif is_field and self.found:
            self.found[-1][1][given["name"]] = given.get("value", "")


class Browser:
    def __init__(self, port: int, *, direct: bool = False) -> None:
        self.port, self.direct, self.last_page = port, direct, ""
        self.jar: Jar = {}
        self.secrets: set[str] = set()
        """The cookie values that it was given, and that look like a session's id."""
        self.received: list[str] = []

    def twin(self, origin: int) -> "Browser":
        """A browser with the same cookies, which asks the origin."""
        twin = Browser(origin, direct=True)
        twin.jar, twin.last_page = dict(self.jar), self.last_page
        return twin

    def send(self, target: str, form: dict[str, str] | None = None) -> Reply:
        headers = {**HEADERS, "Sec-Fetch-Site": "same-origin" if self.last_page else "none"}
        if cookies := [f"{name}={value}" for name, (value, path) in self.jar.items() if target.startswith(path)]:
            headers["Cookie"] = "; ".join(cookies)
        if form is not None:
            headers |= {"Content-Type": "application/x-www-form-urlencoded", "Origin": f"http://{HOST}"}
        if self.last_page:
            headers["Referer"] = f"http://{HOST}{self.last_page}"
        if self.direct:
            headers["User-Agent"] += f" {DIRECT}"
        with closing(http.client.HTTPConnection("127.0.0.1", self.port, timeout=120)) as connection:
            connection.request("GET" if form is None else "POST", target, urlencode(form or {}) or None, headers)
            response = connection.getresponse()
            body = response.read()
        is_packed = response.getheader("Content-Encoding") == "gzip"
        text = (gzip.decompress(body) if is_packed else body).decode(errors="replace")
        self.last_page = target if response.status == 200 else self.last_page
        self.received.append(str(response.headers) + text)
        for line in response.headers.get_all("Set-Cookie", []):
            self.keep(line)
        status = response.getheader("Cache-Status", "")
        return Reply(response.status, response.getheader("Location"), text, status.split("=")[-1], "; hit" in status)

    def keep(self, line: str) -> None:
        name, _, value = line.split(";")[0].partition("=")
        path = re.search(r"(?i);\s*path=([^;]*)", line)
        if re.search(r"(?i)max-age=(0|-)|expires=\w+, 01.Jan.1970", line):
            self.jar.pop(name, None)
            return
        self.jar[name] = value, path[1] if path else "/"
        if re.search(r"(?=\w*\d)\w{20}", value):
            self.secrets.add(value)
