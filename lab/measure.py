"""Starts a real application, maps its staging copy, caches its live copy, and judges the cache. Exits 1 on a fault."""

import argparse
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import throughput
from cameras import Cameras
from crowd import Crowd
from flatpages import FlatPages
from judge import Judge
from readers import Readers
from stack import COPIES, Site, Stack
from wordpress import WordPress


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="./dev lab", description=__doc__)
    parser.add_argument("site", choices=["wordpress", "django", "jsp"])
    parser.add_argument("--programs", type=Path, required=True, help="the folder of rowfresh and prober")
    parser.add_argument("--port", type=int, default=18300, help="the first of five ports on 127.0.0.1")
    parser.add_argument("--login", action="store_true", help="give the prober a login file")
    parser.add_argument("--tap", action="store_true", help="send the live site's queries through the tap")
    parser.add_argument("--mapping", type=Path, help="use this mapping if it exists, or else write it")
    parser.add_argument("--only", choices=["judge", "crowd", "readers", "throughput"], help="for the first two")
    parser.add_argument("--set", action="append", default=[], metavar="LINE", help="a line for the cache's config")
    parser.add_argument("--map-only", action="store_true", help="stop after the prober")
    parser.add_argument("--stay", action="store_true", help="only start the site, and leave it up until Ctrl-C")
    parser.add_argument("--theme", default="twentytwentyone", help="WordPress's theme")
    parser.add_argument("--writes", choices=["common", "rare"], default="common", help="WordPress's set of writes")
    parser.add_argument("--posts", type=int, help="give WordPress this many more posts, and retitle one of them")
    return parser.parse_args()


def measure(options: argparse.Namespace, stack: Stack) -> bool:
    wordpress = WordPress(stack, options.theme, options.writes)
    site: Site = {"wordpress": wordpress, "django": FlatPages(stack), "jsp": Cameras(stack)}[options.site]
    cache, tap = stack.port + 3, stack.port + 4
    stack.start_database()
    site.start(tap if options.tap else stack.port)

    urls = stack.home / "urls.txt"
    urls.write_text("\n".join(site.ask("staging", "pages")))
    if options.stay:
        for copy, offset in COPIES.items():
            print(f"{copy}: http://127.0.0.1:{stack.port + offset} {stack.url(copy)}")
        print(f"URLs: {urls}", flush=True)
        signal.pause()

    mapping = options.mapping or stack.home / "mapping.json"
    if not mapping.exists():
        started = time.monotonic()
        subprocess.run(
            [options.programs / "prober", "map", f"--origin=http://127.0.0.1:{stack.port + 2}", f"--urls={urls}",
             f"--database={stack.url('staging')}", f"--output={mapping}", "--yes", *site.consent,
             *([f"--login={site.login}"] if options.login else [])],
            check=True,
        )  # fmt: skip
        print(f"mapped in {time.monotonic() - started:.0f} s", flush=True)
    if options.map_only:
        return True

    oldest = site.ask("live", "grow", str(options.posts)) if options.posts else []
    config = stack.home / "rowfresh.toml"
    config.write_text("\n".join(["size = '4GiB'", *options.set]))
    stack.spawn(
        "rowfresh", cache, options.programs / "rowfresh", "serve", f"--config={config}", f"--mapping={mapping}",
        f"--listen=127.0.0.1:{cache}", f"--origin=http://127.0.0.1:{stack.port + 1}", f"--database={stack.url('live')}",
        *([f"--tap=127.0.0.1:{tap}"] if options.tap else []),
    )  # fmt: skip
    pages = site.ask("live", "pages")
    if options.only == "throughput":
        throughput.compare(stack, pages, stack.port + 1, cache)
        return True
    if options.only == "readers":
        Readers(site, cache, pages).run()
        return True
    judge = Judge(site, cache, pages, site.ask("live", "cookies") if options.login else [])
    if options.posts:
        return judge.one_write("retitle-grown-post", oldest)
    is_fresh = options.only == "crowd" or judge.all_writes()
    return (options.only == "judge" or Crowd(site, cache, pages).run()) and is_fresh


def main() -> None:
    options = parse()
    for ending in (signal.SIGINT, signal.SIGTERM):
        signal.signal(ending, lambda *_: sys.exit("stopped"))
    with tempfile.TemporaryDirectory(prefix="rowfresh-lab-") as home:
        stack = Stack(Path(home), options.port)
        try:
            fresh = measure(options, stack)
        finally:
            stack.stop()
    raise SystemExit(0 if fresh else 1)


if __name__ == "__main__":
    main()
