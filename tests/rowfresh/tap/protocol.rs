use std::{process::Command, sync::Arc};

use mysql_async::{Conn, OptsBuilder, prelude::Queryable};
use parking_lot::Mutex;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use rowfresh::tap::Observer;
use testkit::{Database, Flavor};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
};

use super::{NO_CHECKS, Site, output_of};
use crate::rig::DATABASE;

#[tokio::test]
async fn sqlx_and_the_command_line_client_are_followed() {
    let site = Site::start("tap_clients", NO_CHECKS, &[]).await;
    let port = site.tapped.tcp_port();
    let url = format!("mysql://{}:{}@127.0.0.1:{port}/tap_clients", testkit::USER, testkit::PASSWORD);
    site.follows("sqlx", async {
        let pool = sqlx::MySqlPool::connect(&url).await.unwrap();
        let query = sqlx::query_scalar::<_, String>("SELECT name FROM item WHERE price > ? AND id = ? AND name = ?");
        assert_eq!(query.bind(0.5).bind(77).bind("n77").fetch_one(&pool).await.unwrap(), "n77");
        pool.close().await;
    })
    .await;
    let mut client = Command::new("mariadb");
    client.args(["--no-defaults", "--skip-ssl", "-N", "-h127.0.0.1", &format!("-P{port}"), "-u", testkit::USER]);
    client
        .env("MYSQL_PWD", testkit::PASSWORD)
        .args(["-e", "USE tap_clients; SELECT id FROM item WHERE id = 77 AND price"]);
    site.follows("mariadb", async {
        let output = tokio::task::spawn_blocking(move || client.output().unwrap()).await.unwrap();
        assert_eq!(output.stdout, b"77\n", "{output:?}");
    })
    .await;
}

#[tokio::test]
async fn php_python_and_jdbc_drivers_are_followed() {
    let site = Site::start("tap_drivers", NO_CHECKS, &[]).await;
    let (port, user, password) = (site.tapped.tcp_port(), testkit::USER, testkit::PASSWORD);
    let sql = "SELECT id FROM item WHERE price AND id = ?";
    let mysqli = format!(
        "$c = new mysqli('127.0.0.1', '{user}', '{password}', 'tap_drivers', {port}); $s = $c->prepare('{sql}');
         $s->execute([77]); echo $s->get_result()->fetch_row()[0];"
    );
    let pdo = |emulated| {
        format!(
            "$c = new PDO('mysql:host=127.0.0.1;port={port};dbname=tap_drivers', '{user}', '{password}');
             $c->setAttribute(PDO::ATTR_EMULATE_PREPARES, {emulated});
             $s = $c->prepare('{sql}'); $s->execute([77]); echo $s->fetchColumn();"
        )
    };
    let python = format!(
        "import pymysql; c = pymysql.connect(host='127.0.0.1', port={port}, user='{user}', password='{password}', \
         database='tap_drivers').cursor(); c.execute('{sql}'.replace('?', '%s'), [77]); print(c.fetchone()[0])"
    );
    let folder = tempfile::tempdir().unwrap();
    let java = |on_server: bool| {
        let path = folder.path().join(format!("{on_server}.java"));
        let source = format!(
            r#"class Main {{ public static void main(String[] a) throws Exception {{
                var s = java.sql.DriverManager.getConnection("jdbc:mariadb://127.0.0.1:{port}/tap_drivers"
                    + "?useServerPrepStmts={on_server}", "{user}", "{password}").prepareStatement("{sql}");
                s.setInt(1, 77); var r = s.executeQuery(); r.next(); System.out.print(r.getInt(1)); }} }}"#
        );
        std::fs::write(&path, source).unwrap();
        path.display().to_string()
    };
    let jar = "--class-path=/usr/share/java/mariadb-java-client.jar";
    for (name, program, flag, script) in [
        ("mysqli", "php", "-r", mysqli),
        ("PDO, emulated", "php", "-r", pdo(true)),
        ("PDO", "php", "-r", pdo(false)),
        ("PyMySQL", "/usr/bin/python3", "-c", python),
        ("JDBC, emulated", "java", jar, java(false)),
        ("JDBC", "java", jar, java(true)),
    ] {
        site.follows(name, async {
            let run = move || Command::new(program).args([flag, &script]).output().unwrap();
            let output = tokio::task::spawn_blocking(run).await.unwrap();
            assert_eq!(output.stdout.trim_ascii(), b"77", "{name}: {output:?}");
        })
        .await;
    }
}

#[tokio::test]
async fn statements_with_query_attributes_are_followed() {
    let database = Database::start_flavor(Flavor::MySql, &[]);
    let site = Site::start_on(&database, "tap_attributes", NO_CHECKS, &[], false).await;
    let script = "query_attributes tenant acme region north;\nSELECT id FROM item WHERE id = 77 AND price;";
    let mut client = super::tls::client(&database, &site, script);
    client.arg("--commands");
    site.follows("attributes", async { assert_eq!(output_of(client).await, "77") }).await;
}

#[tokio::test]
async fn errors_multi_statements_and_large_rows_leave_a_connection_readable() {
    let site = Site::start("tap_large", NO_CHECKS, &[]).await;
    // MySQL 5.7 allows 4 MiB unless told otherwise.
    DATABASE.sql("SET GLOBAL max_allowed_packet = 1 << 26");
    let options = OptsBuilder::from_opts(site.tapped.clone()).max_allowed_packet(Some(1 << 26));
    site.follows("large", async {
        let mut connection = Conn::new(options).await.unwrap();
        assert!(connection.query_drop("SELECT nothing FROM item WHERE id = 1").await.is_err());
        assert!(connection.prep("SELECT nothing").await.is_err());
        let halves: (Vec<u8>, Vec<u8>) =
            connection.query_first("SELECT REPEAT('a', 9000000), REPEAT('b', 9000000)").await.unwrap().unwrap();
        assert!(halves == (vec![b'a'; 9_000_000], vec![b'b'; 9_000_000]));
        connection.ping().await.unwrap();
        connection.reset().await.unwrap();
        connection.query_drop("SELECT 1; SELECT price FROM item WHERE id = 77").await.unwrap();
    })
    .await;
}

/// A real conversation, each piece with whether the client sent it.
async fn conversation(site: &Site) -> Vec<(bool, Vec<u8>)> {
    let (listener, pieces) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), Mutex::new(Vec::new()));
    let options = OptsBuilder::from_opts(site.direct.clone()).tcp_port(listener.local_addr().unwrap().port());
    let talk = async {
        let mut connection = Conn::new(options).await.unwrap();
        connection.query_drop("SET NAMES utf8mb4").await.unwrap();
        connection.query_drop("SELECT * FROM item LIMIT 3; DO 1").await.unwrap();
        connection.exec_drop("SELECT * FROM item WHERE id IN (?, ?, ?, ?)", (1, "2", 0.5, None::<u8>)).await.unwrap();
        connection.reset().await.unwrap();
        connection.disconnect().await.unwrap();
    };
    let record = async {
        let (mut client, _) = listener.accept().await.unwrap();
        let mut server = TcpStream::connect(("127.0.0.1", site.direct.tcp_port())).await.unwrap();
        loop {
            let (mut up, mut down) = (Vec::new(), Vec::new());
            let (from_client, bytes, to) = tokio::select! {
                _ = client.read_buf(&mut up) => (true, up, &mut server),
                _ = server.read_buf(&mut down) => (false, down, &mut client),
            };
            if bytes.is_empty() || to.write_all(&bytes).await.is_err() {
                break;
            }
            pieces.lock().push((from_client, bytes));
        }
    };
    tokio::join!(talk, record);
    pieces.into_inner()
}

#[tokio::test]
#[expect(deprecated, reason = "the ledger is the public way to an observer")]
async fn the_observer_is_unmoved_by_how_bytes_are_cut_and_survives_any_damage() {
    let pieces = conversation(&Site::start("tap_fuzz", "", &[]).await).await;
    let observe = |pieces: &[(bool, Vec<u8>)], cut: usize| {
        let ledger = rowfresh::tap::Ledger::new(Arc::default());
        let (recording, mut observer) = (ledger.record(), Observer::new(ledger.connection()));
        for (from_client, bytes) in pieces {
            let feed = if *from_client { Observer::client_sent } else { Observer::server_sent };
            bytes.chunks(cut).for_each(|chunk| feed(&mut observer, chunk));
        }
        let statements = recording.finish(false, None, &|_| false).statements;
        statements.map(|all| Vec::from_iter(all.iter().map(|s| (s.query.clone(), s.result.get().map(|r| r.digest)))))
    };
    let whole = observe(&pieces, usize::MAX);
    assert!(whole.as_ref().unwrap().iter().any(|(query, digest)| query.parameters.is_some() && digest.is_some()));
    (1..40).for_each(|cut| assert_eq!(observe(&pieces, cut), whole));

    let (mut random, mut refused) = (StdRng::seed_from_u64(6), 0);
    for _ in 0..10_000 {
        let mut damaged = pieces.clone();
        for _ in 0..random.random_range(1..4) {
            let (_, bytes) = &mut damaged[random.random_range(0..pieces.len())];
            let at = random.random_range(0..bytes.len());
            match random.random_range(0..4) {
                0 => bytes.truncate(at + 1),
                1 => bytes[at] = [0, 1, 0xfb, 0xfc, 0xfd, 0xfe, 0xff][random.random_range(0..7)],
                _ => bytes[at] = random.random(),
            }
        }
        refused += usize::from(observe(&damaged, random.random_range(1..500)).is_err());
    }
    assert!(refused > 1000, "the damage reached the observer's checks only {refused} times");
}
