"""Debian's unmodified WordPress behind nginx and PHP-FPM. Live has 20 posts that staging has never seen."""

import os
import shutil
import subprocess

from stack import COPIES, HERE, Journey, Site, Stack, program

CONFIG = """<?php
define('DB_NAME', $_SERVER['LAB_COPY']); define('DB_USER', 'lab'); define('DB_PASSWORD', 'lab');
$port = $_SERVER['LAB_PORT'] ?? trim(file_get_contents(dirname(__DIR__) . '/' . DB_NAME . '.port'));
define('DB_HOST', "127.0.0.1:$port"); define('DB_CHARSET', 'utf8mb4');
define('WP_HOME', 'http://' . $_SERVER['HTTP_HOST']); define('WP_SITEURL', WP_HOME);
define('WP_HTTP_BLOCK_EXTERNAL', true); define('DISABLE_WP_CRON', true);
define('WP_DEFAULT_THEME', '%s');
$table_prefix = 'wp_';
require_once ABSPATH . 'wp-settings.php';
"""


class WordPress(Site):
    login = HERE / "wordpress.toml"
    journeys = {"login": Journey("/wp-login.php?redirect_to=/", "log", {"log": "author{n}", "pwd": "lab"}, "Howdy, ")}

    def __init__(self, stack: Stack, theme: str, writes: str) -> None:
        super().__init__(stack)
        self.theme, self.writes = theme, writes

    def ask(self, copy: str, *arguments: str) -> list[str]:
        script = [program("php"), "-d", "sendmail_path=true", str(HERE / "wordpress.php"), f"{self.stack.home}/www"]
        env = {**os.environ, "LAB_COPY": copy, "LAB_PORT": str(self.stack.port), "LAB_WRITES": self.writes}
        return subprocess.check_output([*script, *arguments], env=env, text=True).split()

    def start(self, live_database_port: int) -> None:
        home, port = self.stack.home, self.stack.port
        shutil.copytree("/usr/share/wordpress", home / "www", ignore=shutil.ignore_patterns(".htaccess"))
        (home / "www/wp-config.php").write_text(CONFIG % self.theme)
        self.ask("staging", "install")
        self.ask("staging", "fill", "1", "60")
        self.stack.copy_staging_to_live()
        self.ask("live", "fill", "61", "80")

        (home / "staging.port").write_text(str(port))
        (home / "live.port").write_text(str(live_database_port))
        as_root = os.geteuid() == 0
        (home / "fpm.conf").write_text(
            f"[global]\nerror_log={home}/fpm.log\n[lab]\nlisten={home}/fpm.sock\npm=static\npm.max_children=4\n"
            + ("user=root\n" if as_root else "")
        )
        servers = "".join(
            f"""server {{ listen 127.0.0.1:{port + offset}; root {home}/www; index index.php;
  access_log {home}/{copy}.access.log combined;
  location / {{ try_files $uri $uri/ /index.php?$args; }}
  location ~ \\.php$ {{ try_files $uri =404; include /etc/nginx/fastcgi.conf; fastcgi_pass unix:{home}/fpm.sock;
    fastcgi_param HTTP_HOST $http_host; fastcgi_param LAB_COPY {copy}; }} }}\n"""
            for copy, offset in COPIES.items()
        )
        scratch = "".join(f"{k}_temp_path {home}/{k};" for k in ("client_body", "fastcgi", "proxy", "scgi", "uwsgi"))
        (home / "nginx.conf").write_text(
            ("user root;" if as_root else "")
            + f"daemon off; pid {home}/nginx.pid; error_log {home}/nginx.log; events {{}}\n"
            + f"http {{ include /etc/nginx/mime.types; {scratch}\n{servers}}}\n"
        )
        self.stack.spawn("fpm", None, program("php-fpm8.2", "php-fpm"), "-F", "-R", "-y", home / "fpm.conf")
        self.stack.spawn("nginx", port + 2, program("nginx"), "-e", home / "nginx.log", "-c", home / "nginx.conf")
