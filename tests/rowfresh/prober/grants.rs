//! Accounts with no more than the grants that the manual lists, or with fewer.

use axum::response::{IntoResponse, Response};
use testkit::Flavor;

use super::{Db, Staging, drops, run, stall::kill_map_after};

/// The trigger belongs to root, and would overwrite the old stamps if a refill fired it.
const TABLES: &str = "CREATE TABLE note (id INT PRIMARY KEY, words VARCHAR(9), idle INT);
    INSERT INTO note VALUES (1, 'a', 0), (2, 'b', 0);
    CREATE TABLE hit (id INT PRIMARY KEY AUTO_INCREMENT, stamp CHAR(36)); INSERT INTO hit VALUES (1, 'old')";
const TRIGGER: &str = "CREATE TRIGGER stamped BEFORE INSERT ON hit FOR EACH ROW SET NEW.stamp = UUID()";

async fn note(db: Db, target: String) -> Response {
    let id = target.rsplit('/').next().unwrap();
    db.rows("INSERT INTO hit VALUES ()").await;
    let row = db.rows(&format!("SELECT * FROM note WHERE id = {id}")).await.concat();
    row.get(1).cloned().unwrap_or_default().into_response()
}

fn grant(staging: &Staging, what: &str) {
    staging.sql(&format!("GRANT {what} TO plain@'127.0.0.1'"));
}

/// Asserts that `map` names a missing grant, and changes nothing.
async fn assert_map_needs(staging: &Staging, origin: &str, url: &str, grant: &str) {
    let (before, mut map) = (staging.state(), staging.probing("map", origin));
    map.args(["--database", url]);
    let message = run(map, false).await;
    assert!(message.contains(grant) && message.contains("nothing was changed"), "{grant}: {message}");
    assert_eq!(staging.state(), before);
}

#[tokio::test(flavor = "multi_thread")]
async fn each_grant_that_a_trigger_needs_is_named_before_anything_changes() {
    let staging = Staging::new("/1\n/2", &format!("{TABLES}; {TRIGGER}"));
    let ((origin, _), url) = (staging.serve(note).await, staging.plain_url());
    assert_map_needs(&staging, &origin, &url, "log_bin_trust_function_creators").await;
    staging.sql("SET GLOBAL log_bin_trust_function_creators = 1");
    let for_another_definer: &[&str] = match staging.database.flavor() {
        Flavor::MariaDb | Flavor::MariaDbNext => &["SET USER"],
        Flavor::MySql => &["SET_ANY_DEFINER", "SYSTEM_USER"],
        Flavor::MySql57 => &["SUPER"],
    };
    for privilege in for_another_definer {
        assert_map_needs(&staging, &origin, &url, privilege).await;
        grant(&staging, &format!("{privilege} ON *.*"));
    }
    let before = staging.state();
    staging.map(&origin, &["--database", &url]).await;
    assert_eq!(staging.state(), before);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_account_that_could_not_see_a_trigger_or_delete_a_row_is_refused() {
    let staging = Staging::new("/1\n/2", &format!("{TABLES}; {TRIGGER}"));
    let ((origin, _), url) = (staging.serve(note).await, staging.plain_url());
    staging.sql("REVOKE TRIGGER, DELETE ON staging_copy.* FROM plain@'127.0.0.1'");
    assert_map_needs(&staging, &origin, &url, "GRANT DELETE, TRIGGER ON `staging_copy`.*").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_restore_that_could_not_create_a_trigger_again_leaves_it_in_place() {
    let staging = Staging::new("/1\n/2", &format!("{TABLES}; {TRIGGER}"));
    let ((origin, _), url) = (staging.serve(note).await, staging.plain_url());
    let before = staging.state();
    kill_map_after(&staging, &origin, &["thread_id", "thread_id"]).await;
    let left = staging.sql("SELECT * FROM hit; SHOW TRIGGERS");
    assert!(run(staging.prober(&["restore", "--database", &url]), false).await.contains("GRANT SUPER"));
    assert_eq!(staging.sql("SELECT * FROM hit; SHOW TRIGGERS"), left);
    run(staging.prober(&["restore"]), true).await;
    assert_eq!(staging.state(), before);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_manuals_grants_let_the_general_log_be_turned_on_whether_or_not_it_holds_rows() {
    let staging = Staging::new("/1\n/2", TABLES);
    let ((origin, _), url) = (staging.serve(note).await, staging.plain_url());
    let is_mysql = staging.database.flavor() == Flavor::MySql;
    grant(&staging, if is_mysql { "SYSTEM_VARIABLES_ADMIN ON *.*" } else { "SUPER ON *.*" });
    for grants in ["SELECT, DROP ON mysql.general_log", "SELECT, CREATE, INSERT, ALTER, DROP ON mysql.*"] {
        grant(&staging, grants);
        let before = staging.state();
        let mapping = staging.map(&origin, &["--database", &url]).await;
        assert!(!drops(&mapping, "/1", "note words id=2"), "{grants}: {}", mapping.to_json());
        assert_eq!(staging.state(), before);
        staging.sql("SET GLOBAL log_output = 'TABLE', GLOBAL general_log = 1; SET GLOBAL general_log = 0");
    }
}

/// As on Amazon RDS, where only a parameter group can turn the log on.
#[tokio::test(flavor = "multi_thread")]
async fn a_general_log_that_is_on_already_is_read_by_an_account_that_may_not_change_it() {
    let staging = Staging::new("/1\n/2", TABLES);
    let ((origin, _), url) = (staging.serve(note).await, staging.plain_url());
    grant(&staging, "SELECT ON mysql.general_log");
    let unlogged = staging.map(&origin, &["--database", &url]).await;
    assert!(unlogged.notes.concat().contains("could not be read"));

    staging.sql("SET GLOBAL log_output = 'TABLE', GLOBAL general_log = 1; SELECT idle FROM note WHERE idle = 77");
    let mapping = staging.map(&origin, &["--database", &url]).await;
    let dropped =
        ["words id=1", "words id=2", "idle id=1"].map(|write| drops(&mapping, "/1", &format!("note {write}")));
    assert_eq!(dropped, [true, false, false], "{}", mapping.to_json());
    let kept = "SELECT @@general_log; SELECT COUNT(*) FROM mysql.general_log WHERE argument LIKE 'SELECT idle%77'";
    assert_eq!(staging.sql(kept), "1\n1");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_page_whose_statements_were_rotated_out_of_the_log_rests_on_mutations() {
    let staging = Staging::new("/1\n/2", TABLES);
    let page = async |db: Db, target: String| {
        let page = note(db.clone(), target).await;
        db.rows("TRUNCATE mysql.general_log").await;
        page
    };
    let ((origin, _), url) = (staging.serve(page).await, staging.plain_url());
    grant(&staging, "SELECT ON mysql.general_log");
    staging.sql("SET GLOBAL log_output = 'TABLE', GLOBAL general_log = 1");
    let mapping = staging.map(&origin, &["--database", &url]).await;
    assert!(drops(&mapping, "/1", "note words id=1") && mapping.notes.concat().contains("could not be followed"));
}
