//! A run that is cut short, and the one that goes on from it.

use std::{
    fs,
    sync::{
        Arc,
        atomic::{AtomicU32, AtomicUsize, Ordering::SeqCst},
    },
};

use axum::response::IntoResponse;
use mapping::Mapping;
use rustix::process::{Pid, Signal, kill_process};

use super::{Asked, Db, Staging, drops, said, urls_of};

const SHOP: &str = "CREATE TABLE item (id INT PRIMARY KEY, name TEXT, price INT, views INT, note TEXT);
    INSERT INTO item VALUES (1, 'a', 5, 7, 'c'), (2, 'b', 6, 8, 'd')";

#[tokio::test(flavor = "multi_thread")]
async fn an_interrupted_run_writes_a_wider_mapping_and_the_next_one_goes_on_from_it() {
    let staging = Staging::new(&urls_of("name price"), SHOP);
    // The application interrupts the prober at the request with this number.
    let (requests, fatal, prober) =
        (Arc::new(AtomicUsize::new(0)), Arc::new(AtomicUsize::new(0)), Arc::new(AtomicU32::new(0)));
    let shared = (requests.clone(), fatal.clone(), prober.clone());
    let page = move |db: Db, asked: Asked| {
        let (requests, fatal, prober) = shared.clone();
        async move {
            if requests.fetch_add(1, SeqCst) + 1 == fatal.load(SeqCst) {
                kill_process(Pid::from_raw(prober.load(SeqCst) as i32).unwrap(), Signal::INT).unwrap();
            }
            let (page, id) = asked.page();
            let row = db.rows(&format!("SELECT name, price, views, note FROM item WHERE id = {id}")).await.concat();
            row.get(usize::from(page == "price")).cloned().unwrap_or_default().into_response()
        }
    };
    let ((origin, _), before) = (staging.serve_requests(page).await, staging.state());
    let read = |name: &str| Mapping::parse(&fs::read(staging.folder.path().join(name)).unwrap()).unwrap();
    let (whole, cost) = (staging.map(&origin, &[]).await, requests.swap(0, SeqCst));
    assert!(whole.unfinished.is_none() && !drops(&whole, "/price/9", "item views id=9"));

    fatal.store(cost - 25, SeqCst);
    let mut command = staging.probing("map", &origin);
    let child = command.stdout(std::process::Stdio::piped()).stderr(std::process::Stdio::piped()).spawn().unwrap();
    prober.store(child.id().unwrap(), SeqCst);
    let output = child.wait_with_output().await.unwrap();
    assert!(!output.status.success() && said(&output).contains("again to go on"), "{}", said(&output));
    assert_eq!((staging.state(), read("mapping.json.previous")), (before, whole.clone()));
    let wider = read("mapping.json");
    assert!(drops(&wider, "/price/9", "item views id=9") && drops(&wider, "/price/9", "item price id=9"));

    fatal.store(0, SeqCst);
    requests.store(0, SeqCst);
    assert_eq!(staging.map(&origin, &[]).await, whole);
    assert!(requests.swap(0, SeqCst) < cost / 2);

    // What was found of other data is not believed.
    staging.save("mapping.json", wider.to_json());
    staging.sql("UPDATE item SET note = 'other'");
    staging.map(&origin, &[]).await;
    assert_eq!(requests.load(SeqCst), cost);
}
