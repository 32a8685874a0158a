"""A camera shop in JSP on Debian's Tomcat, with its defaults: a session for every visitor, and a connection pool."""

import shutil
import time

from stack import COPIES, HERE, Journey, Site, program

TOMCAT = "/usr/share/tomcat10"
SCHEMA = """
CREATE TABLE brand (id INT PRIMARY KEY, name VARCHAR(40) NOT NULL);
CREATE TABLE camera (id INT PRIMARY KEY AUTO_INCREMENT, brand_id INT NOT NULL, model VARCHAR(60) NOT NULL,
    price INT NOT NULL, stock INT NOT NULL, cost INT NOT NULL, KEY (brand_id));
CREATE TABLE review (id INT PRIMARY KEY AUTO_INCREMENT, camera_id INT NOT NULL, body TEXT, KEY (camera_id));
CREATE TABLE member (id INT PRIMARY KEY, name VARCHAR(40) NOT NULL, password VARCHAR(40), max_price INT, seen INT);
INSERT INTO member VALUES (1, 'member1', 'lab', 400, 0), (2, 'member2', 'lab', 900, 0), (3, 'member3', 'lab', 600, 0);
INSERT INTO brand SELECT seq, CONCAT('Brand ', seq) FROM seq_1_to_6;
"""
WEB = """<web-app xmlns="https://jakarta.ee/xml/ns/jakartaee" version="6.0">
<servlet><servlet-name>jsp</servlet-name><servlet-class>org.apache.jasper.servlet.JspServlet</servlet-class></servlet>
<servlet-mapping><servlet-name>jsp</servlet-name><url-pattern>*.jsp</url-pattern></servlet-mapping></web-app>"""
SERVICE = """<Service name="{copy}"><Connector address="127.0.0.1" port="{port}"/>
<Engine name="{copy}" defaultHost="any"><Host name="any" autoDeploy="false" deployOnStartup="false">
<Context path="" docBase="{home}/www">
<Resource name="jdbc/shop" type="javax.sql.DataSource" driverClassName="org.mariadb.jdbc.Driver"
    username="lab" password="lab" url="jdbc:mariadb://127.0.0.1:{database}/{copy}"/></Context>
<Valve className="org.apache.catalina.valves.AccessLogValve" directory="{home}" prefix="{copy}.access.log"
    rotatable="false" buffered="false" pattern="combined"/></Host></Engine></Service>"""
WRITES = {
    "change-price": "UPDATE camera SET price = {fresh} WHERE id = 12",
    "sell-one": "UPDATE camera SET stock = stock - 1 WHERE id = 3",
    "sell-out": "UPDATE camera SET stock = IF(stock, 0, 5) WHERE id = 5",
    "change-cost": "UPDATE camera SET cost = {fresh} WHERE brand_id = 2",
    "add-review": "INSERT INTO review (camera_id, body) VALUES (4, 'Review {fresh}')",
    "member-seen": "UPDATE member SET seen = {fresh}",
    "rename-model": "UPDATE camera SET model = 'Model {fresh}' WHERE id = 71",
    "add-camera": "INSERT INTO camera VALUES (NULL, 3, 'Model {fresh}', 500, 5, 1)",
    "move-camera": "UPDATE camera SET brand_id = brand_id % 6 + 1 WHERE id = 20",
    "rename-brand": "UPDATE brand SET name = 'Brand {fresh}' WHERE id = 4",
}
LAST_CAMERA = {"staging": 60, "live": 80}


def stock(first: int, last: int) -> str:
    return "".join(
        f"INSERT INTO camera VALUES ({n}, {n % 6 + 1}, 'Model {n}', {100 + n * 37 % 900}, 50, {n});"
        + f"INSERT INTO review (camera_id, body) VALUES ({n}, 'Sharp, number {n}');" * (n % 3)
        for n in range(first, last + 1)
    )


class Cameras(Site):
    login = HERE / "cameras.toml"
    noise = r";jsessionid=\w+"
    consent = ("--share-forms",)
    journeys = {
        "login": Journey("/login.jsp", "name", {"name": "member{n}", "password": "lab"}, "Hello, member{n}"),
        "form": Journey("/camera.jsp?id=7", "id", {}, "Basket: 1"),
    }

    def ask(self, copy: str, *arguments: str) -> list[str]:
        match arguments:
            case ["pages"]:
                cameras = (f"/camera.jsp?id={n}" for n in range(1, LAST_CAMERA[copy] + 1))
                return ["/index.jsp", *(f"/brand.jsp?id={n}" for n in range(1, 7)), *cameras]
            case ["writes"]:
                return list(WRITES)
            case ["write", name]:
                self.stack.sql(f"USE {copy}; {WRITES[name].format(fresh=time.time_ns() % 100_000)}")
        return []

    def start(self, live_database_port: int) -> None:
        home, port = self.stack.home, self.stack.port
        self.stack.sql(f"USE staging; {SCHEMA}{stock(1, LAST_CAMERA['staging'])}")
        self.stack.copy_staging_to_live()
        self.stack.sql(f"USE live; {stock(LAST_CAMERA['staging'] + 1, LAST_CAMERA['live'])}")

        shutil.copytree(HERE / "jsp", home / "www")
        databases = {"live": live_database_port, "staging": port}
        services = (
            SERVICE.format(copy=c, port=port + at, home=home, database=databases[c]) for c, at in COPIES.items()
        )
        (home / "conf").mkdir()
        (home / "conf/web.xml").write_text(WEB)
        (home / "conf/server.xml").write_text(f'<Server port="-1">{"".join(services)}</Server>')
        jars = f"{TOMCAT}/bin/*:{TOMCAT}/lib/*:/usr/share/java/mariadb-java-client.jar"
        self.stack.spawn(
            "tomcat", port + 2, program("java"), "-cp", jars, f"-Dcatalina.home={TOMCAT}", f"-Dcatalina.base={home}",
            "org.apache.catalina.startup.Bootstrap", "start",
        )  # fmt: skip
