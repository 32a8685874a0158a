//! Applications that keep the answer to a query in a file, so that the tap does not see it.

use std::{fs, path::PathBuf};

use axum::response::IntoResponse;
use mapping::{Mapping, Via};
use rowfresh::{config::Config, server::Server};
use sqlx::MySqlPool;

use super::{Db, Staging, sequence};
use crate::rig::{Seen, seen};

const TABLES: &str = "CREATE TABLE item (id INT PRIMARY KEY, code VARCHAR(9) UNIQUE, name TEXT, price INT);
    INSERT INTO item VALUES (1, 'a', 'A', 10), (2, 'b', 'B', 20), (3, 'c', 'C', 30), (4, 'featured', 'F', 40);
    CREATE TABLE Shelf (id INT PRIMARY KEY, item_id INT); INSERT INTO Shelf VALUES (1, 4), (2, NULL)";
const SHELVED: &str = "SELECT name FROM Shelf JOIN item ON item.id = item_id ORDER BY Shelf.id";
const RESET: [&str; 2] = ["--reset", "rm -f cached"];

/// A site whose page shows the name of its own item, and then the answers to some queries.
struct Site {
    staging: Staging,
    origin: String,
    db: Db,
    file: PathBuf,
}

/// The same site, behind a cache with the tap.
struct Tapped {
    site: Site,
    server: Server,
    client: reqwest::Client,
}

impl Site {
    async fn start(fresh: &'static [&str], cached: &'static str) -> Self {
        let staging = Staging::new("/item?code=a\n/item?code=b", TABLES);
        let file = staging.folder.path().join("cached");
        let shared = file.clone();
        let page = move |db: Db, target: String| {
            let file = shared.clone();
            async move {
                let code = target.rsplit('=').next().unwrap();
                let own = db.rows(&format!("SELECT name, price FROM item WHERE code = '{code}'")).await;
                let mut page = own.first().map(|row| row[0].clone()).unwrap_or_default();
                for query in fresh {
                    page += &db.text(query).await;
                }
                let mut kept = fs::read_to_string(&file).unwrap_or_default();
                if kept.is_empty() {
                    kept = db.text(cached).await;
                    fs::write(&file, &kept).unwrap();
                }
                (page + &kept).into_response()
            }
        };
        let (origin, db) = staging.serve(page).await;
        Self { staging, origin, db, file }
    }

    async fn map(&self, flags: &[&str]) -> Mapping {
        self.staging.map(&self.origin, flags).await
    }

    /// Serves the latest mapping.
    async fn tapped(self) -> Tapped {
        let Self { staging, origin, db, .. } = &self;
        let (tap, path) = (format!("127.0.0.1:{}", testkit::free_port()), staging.folder.path().join("mapping.json"));
        let settings = format!(
            "listen = '127.0.0.1:0'\ntap = '{tap}'\norigin = '{origin}'\ndatabase = '{}'\nmapping = {path:?}\nmax_lag = '60s'",
            staging.url
        );
        let server = Server::start(Config::parse(&settings).unwrap()).await.unwrap();
        let direct = format!("127.0.0.1:{}", staging.database.port());
        *db.0.lock() = MySqlPool::connect_lazy(&staging.url.replace(&direct, &tap)).unwrap();
        Tapped { site: self, server, client: reqwest::Client::builder().no_proxy().build().unwrap() }
    }
}

impl Tapped {
    fn url(&self) -> String {
        format!("http://{}/item?code=c", self.server.address)
    }

    async fn view(&self) -> Seen {
        seen(self.client.get(self.url())).await
    }

    /// The page after a write, upon which the application has renewed what it keeps.
    async fn after(&self, write: &str) -> Seen {
        self.site.staging.sql(write);
        fs::remove_file(&self.site.file).unwrap();
        self.client.post(self.url()).send().await.unwrap();
        self.view().await
    }
}

/// Both of the page's reads have one shape.
#[tokio::test(flavor = "multi_thread")]
async fn with_the_tap_a_row_that_the_application_caches_is_still_watched() {
    let site = Site::start(&[], "SELECT name FROM item WHERE code = 'featured'").await;
    assert!(site.map(&[]).await.notes.concat().contains("give --reset"));
    assert!(site.map(&RESET).await.routes[0].depends.iter().any(|dependency| dependency.via == Via::Cache));

    let site = site.tapped().await;
    fs::write(&site.site.file, "F").unwrap();
    assert_eq!(site.view().await, ("CF", "stored"));
    assert_eq!(site.after("UPDATE item SET name = 'other' WHERE code = 'a'").await, ("CF", "shared"));
    assert_eq!(site.after("UPDATE item SET name = 'G' WHERE code = 'featured'").await.0, "CG");
}

/// The check of the query that the tap sees says nothing of the other.
#[tokio::test(flavor = "multi_thread")]
async fn a_cached_query_is_watched_although_a_fresh_one_reads_the_same_fields() {
    let dearest = "SELECT name FROM item ORDER BY price DESC LIMIT 1";
    let site = Site::start(&["SELECT name FROM item ORDER BY price LIMIT 1"], dearest).await;
    site.map(&RESET).await;

    let site = site.tapped().await;
    fs::write(&site.site.file, "F").unwrap();
    assert_eq!(site.view().await, ("CAF", "stored"));
    assert_eq!(site.after("UPDATE item SET name = 'G' WHERE code = 'featured'").await.0, "CAG");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cached_join_watches_only_the_rows_that_a_small_table_names() {
    let site = Site::start(&[], SHELVED).await;
    let lists = site.map(&[]).await.id_lists;
    assert_eq!(Vec::from_iter(lists.iter().map(|list| list.parameter())), ["Shelf$item_id"]);
    assert_eq!(site.map(&RESET).await.id_lists, lists);

    let site = site.tapped().await;
    fs::write(&site.site.file, "F").unwrap();
    assert_eq!(site.view().await, ("CF", "stored"));
    assert_eq!(site.after("UPDATE item SET name = 'A2' WHERE id = 1").await, ("CF", "shared"));
    assert_eq!(site.after("UPDATE item SET name = 'G' WHERE id = 4").await, ("CG", "stored"));
    assert_eq!(site.after("UPDATE Shelf SET item_id = 1 WHERE id = 2").await, ("CG,A2", "stored"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_list_that_has_changed_or_is_too_long_narrows_nothing() {
    let site = Site::start(&[], SHELVED).await;
    site.map(&RESET).await;
    let site = site.tapped().await;
    fs::write(&site.site.file, "F").unwrap();
    assert_eq!(site.view().await, ("CF", "stored"));
    // The application misses this write, and goes on showing an item that the list no longer names.
    site.site.staging.sql("UPDATE Shelf SET item_id = 1 WHERE id = 1");
    site.client.post(site.url()).send().await.unwrap();
    assert_eq!(site.view().await, ("CF", "stored"));
    assert_eq!(site.after("UPDATE item SET name = 'G' WHERE id = 4").await, ("CA", "stored"));

    let Tapped { site, .. } = site;
    site.staging.sql(&format!("INSERT INTO Shelf SELECT seq + 2, IF(seq = 150, 2, NULL) FROM {}", sequence(150)));
    let site = site.tapped().await;
    fs::write(&site.site.file, "A,B").unwrap();
    assert_eq!(site.view().await, ("CA,B", "stored"));
    assert_eq!(site.after("UPDATE item SET name = 'B2' WHERE id = 2").await, ("CA,B2", "stored"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cached_join_keeps_columns_from_being_pruned_only_in_its_own_rows() {
    let join = "SELECT name, price FROM Shelf JOIN item ON item.id = item_id";
    let mapping = Site::start(&[], join).await.map(&[]).await;
    let unused =
        Vec::from_iter(mapping.routes[0].unused.iter().filter(|each| each.lists(&"item".into(), &"price".into())));
    assert!(
        matches!(&unused[..], [only] if only.except == Some("id = {Shelf$item_id}".parse().unwrap())),
        "{}",
        mapping.to_json()
    );
}
