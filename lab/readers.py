"""Strangers who read a page before they follow one of its links, while the site is written to every ten seconds.

It counts the views that waited for a render, and the renders in the origin's own access log.
"""

import itertools
import random
import re
import threading
import time
from concurrent.futures import ThreadPoolExecutor

from browser import HOST, Browser
from crowd import popularity
from stack import Site

READERS = 100
PAUSE = (1, 7)
"""The least and the most seconds between two pages of one reader."""
LEAVES = 0.3
"""The chance that a visit ends after a page. A new one then takes its place."""
INTERVAL, WARMING_WRITES, WRITES = 10, 3, 10


class Readers:
    def __init__(self, site: Site, cache: int, pages: list[str]) -> None:
        self.site, self.cache = site, cache
        self.weights = dict(zip(pages, popularity(pages), strict=True))
        self.waited: list[bool] = []
        self.over = threading.Event()

    def run(self) -> None:
        log = self.site.stack.home / "live.access.log"
        writes = itertools.islice(itertools.cycle(self.site.ask("live", "writes")), WARMING_WRITES + WRITES)
        marks: list[tuple[int, int]] = []
        with ThreadPoolExecutor(READERS) as pool:
            readers, started = pool.map(self.read, range(READERS)), time.monotonic()
            try:
                for number, write in enumerate([*writes, ""], 1):
                    time.sleep(max(0, started + number * INTERVAL - time.monotonic()))
                    marks.append((len(self.waited), log.read_bytes().count(b"\n")))
                    if write:
                        self.site.ask("live", "write", write)
            finally:
                self.over.set()
            list(readers)
        (first_view, first_render), (last_view, last_render) = marks[WARMING_WRITES], marks[-1]
        views = self.waited[first_view:last_view]
        print(f"{len(views)} views, of which {sum(views)} waited for a render; {last_render - first_render} renders")

    def read(self, number: int) -> None:
        dice, browser = random.Random(number), Browser(self.cache)
        links: list[str] = []
        while not self.over.wait(dice.uniform(*PAUSE)):
            if not links or dice.random() < LEAVES:
                browser, links = Browser(self.cache), list(self.weights)
            page = dice.choices(links, [self.weights[link] for link in links])[0]
            reply = browser.send(page)
            self.waited.append(not reply.is_hit)
            found = re.findall(f"""<a [^>]*href=["'](?:http://{HOST})?([^"'#]+)""", reply.text)
            links = sorted({*found} & self.weights.keys() - {page})
