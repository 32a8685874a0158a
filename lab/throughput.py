"""Requests a second with a few clients that keep their cookies, from the origin alone and through the cache."""

import re
import subprocess

from browser import HOST
from stack import Stack, program

CLIENTS = (2, 5, 10, 20)
SECONDS = 5
SCRIPT = """
-- One thread is one client. It keeps the cookies that it is given, and is a new visitor after every ten pages.
local pages, jar, count = { %s }, {}, 0
request = function()
  count = count + 1
  if count %% 10 == 1 then jar = {} end
  local cookies = {}
  for name, value in pairs(jar) do cookies[#cookies + 1] = name .. "=" .. value end
  local headers = { Host = "%s", Cookie = table.concat(cookies, "; ") }
  return wrk.format("GET", pages[math.random(#pages)], headers)
end
response = function(_, headers)
  local name, value = (headers["Set-Cookie"] or headers["set-cookie"] or ""):match("^([^=]+)=([^;]*)")
  if name then jar[name] = value end
end
"""


def compare(stack: Stack, pages: list[str], origin: int, cache: int) -> None:
    script = stack.home / "clients.lua"
    script.write_text(SCRIPT % (", ".join(f'"{page}"' for page in pages), HOST))

    def rate(port: int, clients: int) -> float:
        load = [
            program("wrk"),
            f"-t{clients}",
            f"-c{clients}",
            f"-d{SECONDS}",
            f"-s{script}",
            f"http://127.0.0.1:{port}",
        ]
        report = subprocess.check_output(load, text=True)
        found = re.search(r"Requests/sec:\s*([\d.]+)", report)
        if not found or "Non-2xx" in report:
            raise SystemExit(f"requests failed:\n{report}")
        return float(found[1])

    # The first runs let the origin compile its code, and fill the cache.
    rate(origin, CLIENTS[-1])
    rate(cache, CLIENTS[-1])
    print(f"{'clients':>7}{'origin':>9}{'cache':>9}  requests a second")
    for clients in CLIENTS:
        print(f"{clients:7}{rate(origin, clients):9.0f}{rate(cache, clients):9.0f}", flush=True)
