"""Django's own admin, flat pages, redirects and sitemap behind gunicorn. Live has 10 pages that staging lacks."""

import os
import subprocess
import sys

from stack import COPIES, HERE, Site


class FlatPages(Site):
    login = HERE / "django.toml"
    noise = r'name="csrfmiddlewaretoken" value="\w+"'

    def environment(self, copy: str, port: int) -> dict[str, str]:
        own = {"LAB_COPY": copy, "LAB_DATABASE_PORT": str(port), "DJANGO_SETTINGS_MODULE": "project.settings"}
        return {**os.environ, **own, "PYTHONPATH": str(HERE)}

    def ask(self, copy: str, *arguments: str) -> list[str]:
        command = [sys.executable, "-m", "project.script", *arguments]
        return subprocess.check_output(command, env=self.environment(copy, self.stack.port), text=True).split()

    def start(self, live_database_port: int) -> None:
        self.ask("staging", "install")
        self.ask("staging", "fill", "1", "20")
        self.stack.copy_staging_to_live()
        self.ask("live", "fill", "21", "30")
        for copy, offset in COPIES.items():
            port, log = self.stack.port + offset, self.stack.home / f"{copy}.access.log"
            self.stack.spawn(
                copy, port, sys.executable, "-m", "gunicorn", f"--bind=127.0.0.1:{port}", "--workers=2",
                f"--access-logfile={log}", "django.core.wsgi:get_wsgi_application()",
                env=self.environment(copy, live_database_port if copy == "live" else self.stack.port),
            )  # fmt: skip
