"""Sends a site's day through a cache: browsers with cookie jars, campaign links, logins, forms, and steady writes.

The *offload* is the share of page views that cost the origin no request. It is counted in the origin's own access log,
so whatever the cache fetches for itself counts against it. The *ceiling* is the offload of a cache that renders a page
once for each change, for everybody.
"""

import random
import re
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urljoin, urlsplit

from browser import DIRECT, HOST, Browser, Forms, Reply
from stack import Journey, Site

FOREIGN = ["_ga", "_gid", "_fbp", "OptanonConsent", "cookieyes-consent", "__cf_bm", "AWSALB", "sbjs_session",
           "hubspotutk", "_uetsid", "widget_{n}"]  # fmt: skip
"""Cookies of scripts and of services in front. The last stands for all that no list has."""
CAMPAIGNS = ["utm_source=news&utm_campaign={n}", "gclid={n}&gad_source=1", "fbclid={n}", "srsltid={n}"]
SHARES = {"browse": 0.92, "form": 0.05, "login": 0.03}
VISITS, WRITES, CLIENTS = 100, 10, 6
"""The visits between two writes, each of about 3.5 page views; the writes; the visitors at once."""

Gist = tuple[int, str]


def popularity(pages: list[str]) -> list[float]:
    """A weight for each page, by Zipf's law. The first page has the most, and the others' order is drawn."""
    ranks = [1, *random.Random(0).sample(range(2, len(pages) + 1), len(pages) - 1)]
    return [rank**-0.9 for rank in ranks]


class Crowd:
    def __init__(self, site: Site, cache: int, pages: list[str]) -> None:
        self.site, self.cache, self.origin, self.pages = site, cache, site.stack.port + 1, pages
        self.popularity = popularity(pages)
        self.pool = ThreadPoolExecutor(CLIENTS)
        self.truth: dict[str, Gist] = {}
        # WordPress itself loses one of two logins that the same user makes at once.
        self.one_form_at_a_time = threading.Lock()

    def gist(self, reply: Reply) -> Gist:
        return reply.status, re.sub(self.site.noise, "", reply.text) if self.site.noise else reply.text

    def read_truth(self) -> dict[str, Gist]:
        gists = self.pool.map(lambda page: self.gist(Browser(self.origin, direct=True).send(page)), self.pages)
        return dict(zip(self.pages, gists, strict=True))

    def run(self) -> bool:
        """Prints a line for each write and then the offload, and says whether there was no fault."""
        log = self.site.stack.home / "live.access.log"
        self.truth = self.read_truth()
        total: Counter[str] = Counter()
        details: Counter[str] = Counter()
        owners: dict[str, int] = {}
        faults: list[str] = []
        unchanged: set[str] = set()
        print(f"{'write':32}{'views':>7}{'origin':>7}{'least':>7}{'faults':>7}")
        # The first two rounds warm the cache, and only their faults count.
        for number, write in enumerate(["", "", *self.site.ask("live", "writes")[:WRITES]]):
            offset, known_faults = log.stat().st_size, len(faults)
            if write:
                self.site.ask("live", "write", write)
                time.sleep(0.2)
                before, self.truth = self.truth, self.read_truth()
                unchanged -= {page for page in self.pages if self.truth[page] != before[page]}
            visits = [Visit(self, each) for each in range(number * VISITS, (number + 1) * VISITS)]
            list(self.pool.map(Visit.run, visits))
            time.sleep(0.2)
            cost = sum(DIRECT not in line for line in log.read_bytes()[offset:].decode().splitlines())
            cost -= sum(visit.other_requests for visit in visits)
            list(self.pool.map(Visit.check_own_pages, visits))

            owners = {secret: visit.number for visit in visits for secret in visit.secrets} | owners
            for visit in visits:
                faults += visit.faults
                received = "".join(visit.received)
                if any(secret in received for secret, owner in owners.items() if owner != visit.number):
                    faults.append(f"leaked: another visitor's cookie reached visit {visit.number}")
            views = [view for visit in visits for view in visit.views]
            least = len({page for page, _ in views} - unchanged)
            unchanged |= {page for page, _ in views}
            if write:
                total.update(views=len(views), cost=cost, least=least)
                details.update(detail for _, detail in views)
            print(f"{write or '(warming)':32}{len(views):7}{cost:7}{least:7}{len(faults) - known_faults:7}", flush=True)

        print("reasons:", ", ".join(f"{detail} {count}" for detail, count in details.most_common()), *faults[:10])
        offload, ceiling = (1 - total[name] / total["views"] for name in ("cost", "least"))
        print(f"faults {len(faults)} in {total['views']} views; offload {offload:.1%}, ceiling {ceiling:.1%}")
        return not faults


class Visit(Browser):
    def __init__(self, crowd: Crowd, number: int) -> None:
        super().__init__(crowd.cache)
        self.crowd, self.number, self.dice = crowd, number, random.Random(f"1/{number}")
        self.views: list[tuple[str, str]] = []
        self.own_pages: list[tuple[str, Reply, Browser]] = []
        self.faults: list[str] = []
        self.other_requests = 0

    def run(self) -> None:
        dice, crowd = self.dice, self.crowd
        kind = dice.choices(list(SHARES), list(SHARES.values()))[0]
        has_scripts, returns = dice.random() < 0.8, dice.random() < 0.3
        if has_scripts and returns:
            self.meet_scripts()
        campaign = dice.choice(CAMPAIGNS).format(n=self.number) if dice.random() < 0.2 else ""
        self.view(dice.choices(crowd.pages, crowd.popularity)[0], campaign)
        if has_scripts and not returns:
            self.meet_scripts()
        self.browse(min(int(dice.expovariate(0.4)), 15))
        if kind in crowd.site.journeys:
            with crowd.one_form_at_a_time:
                is_in = self.submit(crowd.site.journeys[kind])
            self.browse(dice.randint(2, 10) * is_in, own=True)

    def meet_scripts(self) -> None:
        for name in self.dice.sample(FOREIGN, self.dice.randint(1, 5)):
            self.jar[name.format(n=self.dice.randrange(40))] = f"x{self.dice.getrandbits(40)}", "/"

    def browse(self, count: int, own: bool = False) -> None:
        for page in self.dice.choices(self.crowd.pages, self.crowd.popularity, k=count):
            self.view(page, own=own)

    def view(self, page: str, query: str = "", own: bool = False) -> Reply:
        target = page + ("&" if "?" in page else "?") * bool(query) + query
        twin = self.twin(self.crowd.origin)
        reply = self.send(target)
        self.views.append((page, reply.detail))
        if own:
            self.own_pages.append((page, reply, twin))
        elif self.crowd.gist(reply) != self.crowd.truth[page]:
            self.compare(target, reply, twin)
        return reply

    def compare(self, target: str, reply: Reply, twin: Browser) -> None:
        if self.crowd.gist(reply) != self.crowd.gist(twin.send(target)):
            self.faults.append(f"wrong: {target} ({reply.detail})")

    def check_own_pages(self) -> None:
        for page, reply, twin in self.own_pages:
            self.compare(page, reply, twin)

    def submit(self, journey: Journey) -> bool:
        user, at = self.number % 3 + 1, journey.page
        is_view = at in self.crowd.truth
        reply = self.view(at) if is_view else self.send(at)
        self.other_requests += not is_view
        action, form = next((found for found in Forms(reply.text).found if journey.having in found[1]), ("", {}))
        body: dict[str, str] | None = form | {name: value.format(n=user) for name, value in journey.fields.items()}
        following: str | None = action
        while following is not None:
            at = urlsplit(urljoin(f"http://{HOST}{at}", following))._replace(scheme="", netloc="", fragment="").geturl()
            reply, body = self.send(at, body), None
            self.other_requests += 1
            following = reply.location
        worked = journey.shows.format(n=user) in reply.text
        self.faults += [] if worked else [f"broken form: {journey.page} led to {reply.status} at {at}"]
        return worked
