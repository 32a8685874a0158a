//! Several nodes, which share nothing but the database's stream; and a cache in front of one.

use std::{
    net::SocketAddr,
    time::{Duration, Instant},
};

use rowfresh::{config::Config, server::Server};
use testkit::{Daemon, Database, Relay};

use crate::{
    http::Script,
    rig::{Rig, client, seen, until},
};

const MAX_LAG: Duration = Duration::from_millis(500);

fn balancer(nodes: &[SocketAddr]) -> Daemon {
    let config = include_str!("../../deploy/balancer.nginx.conf").replace("listen 80;", "listen 127.0.0.1:{port};");
    Daemon::nginx(
        &(11..)
            .zip(nodes)
            .fold(config, |config, (n, node)| config.replace(&format!("10.0.0.{n}:8080"), &node.to_string())),
    )
}

/// The application reads a replica, and the nodes tail it. A write counts from the moment that the replica has it.
#[tokio::test(flavor = "multi_thread")]
async fn no_node_is_staler_than_max_lag_when_one_is_killed_and_one_cut_off() {
    let (primary, replica) = (Database::start(), Database::start_with(&["--server-id=2", "--log-slave-updates"]));
    let rig = Rig::start_on(&replica, &format!("max_lag = '{MAX_LAG:?}'\ntrusted_proxies = ['127.0.0.1']")).await;
    let schema = rig.config.database.as_ref().unwrap().rsplit('/').next().unwrap();
    let writer = sqlx::MySqlPool::connect(&primary.create_database(schema)).await.unwrap();
    primary.sql(&format!(
        "USE {schema}; CREATE TABLE item (id INT PRIMARY KEY, name VARCHAR(99), stock INT);
         INSERT INTO item VALUES (1, 'item 1', 0)"
    ));
    replica.replicate(&primary);

    let relay = Relay::to(replica.port());
    let isolated = Server::start(Config { database: Some(relay.url(schema)), ..rig.config.clone() }).await.unwrap();
    let Config { origin, database: Some(database), mapping: Some(mapping), .. } = &rig.config else { unreachable!() };
    let settings = format!(
        "listen = '127.0.0.1:{{port}}'\nadmin = 'off'\norigin = {origin:?}\ndatabase = {database:?}\nmapping = {mapping:?}\nmax_lag = '{MAX_LAG:?}'"
    );
    let serve = [env!("CARGO_BIN_EXE_rowfresh"), "serve", "--config", "{dir}/config"];
    let mut doomed = Some(Daemon::start(&serve, &settings));
    let nodes = [rig.server.address, isolated.address, ([127, 0, 0, 1], doomed.as_ref().unwrap().port).into()];
    let balancer = balancer(&nodes);
    // The balancer hashes on the visitor's address, and loopback has many.
    let visitor = |n| (client().local_address(Some([127, 0, 0, n].into())).build().unwrap(), balancer.port);
    let through: Vec<_> = (2..26).map(visitor).collect();

    let mut commits = Vec::new();
    // Each phase lasts until every node that can hear the database has had hits, and for twice the lag.
    for (phase, hearing) in [("whole", &[0, 1, 2][..]), ("broken", &[0]), ("healed", &[0, 1])] {
        relay.black_hole(phase == "broken");
        doomed.take_if(|_| phase == "broken");
        let direct: Vec<_> = hearing.iter().map(|node| (rig.client.clone(), nodes[*node].port())).collect();
        let (began, mut awaited) =
            (Instant::now(), Vec::from_iter(direct.iter().chain(&through[..1]).map(|way| way.1)));
        while !awaited.is_empty() || began.elapsed() < 2 * MAX_LAG {
            assert!(began.elapsed() < Duration::from_secs(60), "{phase}: no hit from {awaited:?}");
            let version = (commits.len() + 1).to_string();
            sqlx::query("UPDATE item SET name = ? WHERE id = 1").bind(&version).execute(&writer).await.unwrap();
            let replicated =
                || sqlx::query_scalar::<_, String>("SELECT name FROM item WHERE id = 1").fetch_one(&rig.app.pool);
            until(async || replicated().await.unwrap() == version).await;
            commits.push(Instant::now());
            for (client, port) in through.iter().chain(&direct).chain(&direct) {
                let floor = commits.iter().filter(|committed| committed.elapsed() > MAX_LAG).count();
                let page = seen(client.get(format!("http://127.0.0.1:{port}/item/1"))).await;
                assert!(page.0.parse::<usize>().unwrap_or(0) >= floor, "{phase}, port {port}: {page:?} < {floor}");
                awaited.retain(|other| other != port || page.1 != "shared");
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn varnish_in_front_loses_just_the_pages_that_we_do() {
    let (port, database) = (testkit::free_port(), Database::start());
    let varnish = Daemon::varnish(&include_str!("../../deploy/front.vcl").replace("8080", &port.to_string()));
    let (front, relay) = (format!("http://127.0.0.1:{}", varnish.port), Relay::to(database.port()));
    let settings = format!("listen = '127.0.0.1:{port}'\ndatabase = '{}'\nmax_lag = '3s'", relay.url("{schema}"));
    let rig =
        Rig::start_on(&database, &format!("{settings}\nfront = {{ purge = ['{front}'], repeat_after = '0s' }}")).await;
    // Varnish names two transactions when it answers from its own store.
    let fetch = async |path: &str| {
        let response = rig.client.get(format!("{front}{path}")).send().await.unwrap();
        (response.headers()["x-varnish"].to_str().unwrap().contains(' '), response.text().await.unwrap())
    };
    until(async || rig.status().await["front"]["sent"] == 2).await;
    until(async || fetch("/item/1").await.0 && fetch("/item/2").await.0).await;
    rig.write("UPDATE item SET name = 'new' WHERE id = 1").await;
    until(async || fetch("/item/1").await == (true, "new".into())).await;
    assert!(fetch("/item/2").await.0);
    assert!(!fetch("/mine/1").await.0 && !fetch("/mine/1").await.0);

    relay.black_hole(true);
    sqlx::raw_sql("UPDATE item SET name = 'unheard' WHERE id = 2").execute(&rig.app.pool).await.unwrap();
    until(async || fetch("/item/2").await.1 == "unheard").await;
    assert!(!fetch("/item/2").await.0);
}

#[tokio::test]
async fn purges_go_in_batches_and_again_until_they_are_taken() {
    let front = std::sync::Arc::new(Script::default());
    let (address, secret) = (front.listen("127.0.0.1:0").await, tempfile::NamedTempFile::new().unwrap());
    std::fs::write(&secret, "Api-Key: opensesame\n").unwrap();
    let settings = format!(
        "[front]\npurge = ['http://{address}']\nbatch = 4\nrepeat_after = '1h'\nsecret_header_file = {:?}",
        secret.path()
    );
    let rig = Rig::start(&settings).await;
    until(async || rig.status().await["front"]["sent"] == 1).await;
    assert!(front.last().headers["surrogate-key"] == "rowfresh" && front.last().headers["api-key"] == "opensesame");
    for id in 1..=10 {
        rig.stored(&format!("/item/{id}")).await;
    }
    front.answer(503, &[], "");
    rig.write("UPDATE item SET name = 'new'").await;
    until(async || rig.status().await["front"]["failed"].as_u64() >= Some(2)).await;
    front.answer(200, &[], "");
    until(async || rig.status().await["front"]["sent"] == 4).await;
    assert_eq!(front.last().headers["surrogate-key"].to_str().unwrap().split(' ').count(), 2);
    rig.server.stop().await;
    assert_eq!(front.last().headers["surrogate-key"], "rowfresh");
}

#[tokio::test]
async fn an_untagged_response_is_forbidden_to_the_front_in_every_header_that_a_cdn_goes_by() {
    let address = std::sync::Arc::new(Script::default()).listen("127.0.0.1:0").await;
    let rig = Rig::start(&format!("front.purge = ['http://{address}']")).await;
    rig.app.answer_with(&[("cache-control", "public, s-maxage=600, max-age=5"), ("surrogate-key", "theirs")]);
    let headers = async |path, cookie| {
        let response = rig.request("GET", path, &[("cookie", cookie)]).send().await.unwrap();
        let names = ["cache-control", "surrogate-control", "cdn-cache-control", "surrogate-key"];
        names.map(|name| response.headers().get(name).map_or("", |value| value.to_str().unwrap()).to_owned())
    };
    for (path, cookie) in [("/mine/1", "sid=ann"), ("/mine/1", "sid=ann"), ("/mine/1", ""), ("/item/1", "token=1")] {
        assert_eq!(headers(path, cookie).await, ["private, max-age=5", "no-store", "no-store", ""], "{path} {cookie}");
    }
    rig.stored("/item/2").await;
    let [cache, surrogate, cdn, tags] = headers("/item/2", "").await;
    assert_eq!([cache, cdn], ["public, s-maxage=600, max-age=5", "no-store"]);
    assert!(surrogate.starts_with("max-age=") && tags.starts_with("rowfresh rowfresh-"));
}
