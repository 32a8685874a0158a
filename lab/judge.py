"""Judges a cache in front of a site: after each write, is a page stale, or rendered again for nothing?

The origin is the truth. Renders are counted in the origin's own access log, so nothing that the cache reports about
itself matters.
"""

import http.client
import re
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

from stack import Site

SETTLE = 0.2
"""Seconds between a write and the first read."""
LOGGED = re.compile(r'(?m)"GET (\S+) .* "(?:judge-(\d+)|(?!direct")[^"]*)"$')
"""A request from the cache. A shared page is asked for under the cache's own agent, and counts for the stranger."""

Visit = tuple[str, int]
"""A path, and the place of the visitor's cookies."""
Answer = tuple[int, str | None, bytes]


class Judge:
    def __init__(self, site: Site, cache: int, paths: list[str], cookies: list[str]) -> None:
        self.site, self.cache, self.cookies = site, cache, ["", *cookies]
        self.visits = [(path, visitor) for visitor in range(len(self.cookies)) for path in paths]
        self.log = site.stack.home / "live.access.log"

    def fetch(self, port: int, visit: Visit) -> Answer:
        path, visitor = visit
        headers = {"Host": "lab.test", "User-Agent": f"judge-{visitor}" if port == self.cache else "direct"}
        with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
            connection.request("GET", path, headers=headers | ({"Cookie": self.cookies[visitor]} if visitor else {}))
            response = connection.getresponse()
            return (
                response.status,
                response.getheader("Location"),
                re.sub(self.site.noise.encode(), b"", response.read()),
            )

    def sweep(self, port: int, visits: list[Visit]) -> dict[Visit, Answer]:
        with ThreadPoolExecutor(3) as pool:
            return dict(zip(visits, pool.map(lambda visit: self.fetch(port, visit), visits), strict=True))

    def truth(self, visits: list[Visit]) -> dict[Visit, Answer]:
        return self.sweep(self.site.stack.port + 1, visits)

    def served(self) -> tuple[dict[Visit, Answer], set[Visit]]:
        """Every page through the cache, and those of them that the origin rendered."""
        offset = self.log.stat().st_size
        answers = self.sweep(self.cache, self.visits)
        time.sleep(0.05)
        return answers, {(path, int(who or 0)) for path, who in LOGGED.findall(self.log.read_bytes()[offset:].decode())}

    def write(self, name: str) -> None:
        self.site.ask("live", "write", name)
        time.sleep(SETTLE)

    def all_writes(self) -> bool:
        """Prints a line for each write, and says whether no page was stale."""
        self.truth(self.visits)
        truth = self.truth(self.visits)
        if truth != self.truth(self.visits):
            raise SystemExit("some pages differ with no write")
        self.served()
        print(f"{len(self.visits)} pages\n{'write':32}{'changed':>8}{'rendered':>9}{'needless':>9}{'stale':>6}")
        unchanged = needless = stale = 0
        for name in self.site.ask("live", "writes"):
            self.write(name)
            answers, rendered = self.served()
            before, truth = truth, self.truth(self.visits)
            changed = {visit for visit in self.visits if truth[visit] != before[visit]}
            wrong = [visit for visit in self.visits if answers[visit] != truth[visit]]
            wasted = len(rendered - changed)
            print(f"{name:32}{len(changed):8}{len(rendered):9}{wasted:9}{len(wrong):6}", *wrong[:3], flush=True)
            unchanged, needless, stale = unchanged + len(truth) - len(changed), needless + wasted, stale + len(wrong)
        print(f"stale {stale}, kept {1 - needless / unchanged:.1%} of {unchanged} unchanged pages")
        return stale == 0

    def one_write(self, name: str, neighbours: list[str]) -> bool:
        """For a site too large to render twice: only these pages, and those rendered again, are held to the origin.

        The write is made twice, since the first also meets the pages that were stored before the tap was trusted.
        """
        self.truth(self.visits[:1])
        self.served()
        self.served()
        print(f"{len(self.visits)} pages, of which {len(self.served()[1])} are not hits before the write")
        is_fresh = True
        for _ in range(2):
            self.write(name)
            answers, rendered = self.served()
            truth = self.truth([visit for visit in self.visits if visit in rendered or visit[0] in neighbours])
            stale = sum(answers[visit] != answer for visit, answer in truth.items())
            print(f"{name}: rendered {len(rendered)}, stale {stale} of {len(truth)} compared", flush=True)
            is_fresh = is_fresh and stale == 0
        return is_fresh
