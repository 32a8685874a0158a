//! The policies, through the simulator and on their own.

use std::{
    collections::{HashMap, HashSet},
    path::Path,
    process::Command,
    time::Duration,
};

use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};
use rowfresh::{
    eviction::{Name, PageId, PageInfo, Removal, RouteId, Step, page_key},
    simulate::{
        replay::{Capacity, Request, belady, replay},
        trace::Trace,
    },
};

const CLASSICS: [&str; 4] = ["lru", "lfu", "gdsf", "s3-fifo"];

fn name(text: &str) -> Name {
    Name::to_simulate(text).unwrap()
}

fn page(number: u32, route: u32) -> PageInfo {
    PageInfo { key: page_key(&number.to_string()), route: RouteId(route), size: 1, cost: Duration::ZERO }
}

fn requests(steps: impl Iterator<Item = (u32, PageInfo)>) -> Vec<Request> {
    let request = |((visitor, page), at): ((u32, _), _)| Request {
        at: Duration::from_millis(100) * at,
        visitor: visitor.into(),
        page,
        cacheable: true,
    };
    steps.zip(0..).map(request).collect()
}

fn percent(requests: &[Request], policy: &str, objects: u64) -> f64 {
    replay(requests, name(policy), Capacity::Objects(objects), None).hit_percent()
}

#[test]
fn every_policy_evicts_each_held_page_once_and_nothing_else() {
    for name in Name::all() {
        let (mut policy, mut held) = (name.build(5000), HashSet::new());
        let mut random = Xoshiro256PlusPlus::seed_from_u64(7);
        for second in 0..2000 {
            let (now, id) = (Duration::from_secs(second), PageId(random.random_range(0..100)));
            // Keys collide, as the variants of one URL do.
            let info = PageInfo { size: random.random_range(1..200), ..page(id.0 / 2, id.0 % 7) };
            match random.random_range(0..8) {
                0..3 if held.insert(id) => policy.insert(id, info, now),
                3 => {
                    held.remove(&id);
                    policy.remove(id, Removal::Written, now);
                }
                4 => assert!(policy.evict(now).map_or(held.is_empty(), |victim| held.remove(&victim)), "{name}"),
                5 => policy.step(Step { visitor: second % 5, route: info.route, key: info.key }, now),
                _ => policy.hit(id, now),
            }
        }
        while let Some(victim) = policy.evict(Duration::from_secs(2000)) {
            assert!(held.remove(&victim), "{name}");
        }
        assert!(held.is_empty(), "{name}");
    }
}

#[test]
fn each_classic_policy_picks_its_own_victim() {
    // Page 0 is the oldest, 1 the least used, 2 the largest, 3 the cheapest for its size.
    for (policy, victim) in [("lru", 0), ("lfu", 1), ("size", 2), ("gdsf", 3)] {
        let mut policy = name(policy).build(1000);
        for (id, (size, millis, hits)) in (0..).zip([(1, 50, 2), (1, 50, 0), (9, 900, 2), (2, 1, 2)]) {
            let info = PageInfo { size, cost: Duration::from_millis(millis), ..page(id, 0) };
            policy.insert(PageId(id), info, Duration::ZERO);
            (0..hits).for_each(|_| policy.hit(PageId(id), Duration::ZERO));
        }
        assert_eq!(policy.evict(Duration::ZERO), Some(PageId(victim)));
    }
}

#[test]
fn predictors_keep_an_older_page_of_the_route_that_visits_lead_to() {
    for policy in ["session-lru", "stored-lfu:1", "markov-lru:6", "kp-lru", "session-lfu", "bayes"] {
        let (mut built, now) = (name(policy).build(10), Duration::ZERO);
        for step in 0..1000 {
            built.step(Step { visitor: 0, route: RouteId(u32::from(step > 0)), key: 0 }, now);
        }
        built.insert(PageId(1), page(1, 1), now);
        built.insert(PageId(0), page(0, 0), now);
        (0..50).for_each(|_| built.hit(PageId(99), now));
        assert_eq!(built.evict(now), Some(PageId(0)), "{policy}");
    }
}

#[test]
fn the_default_gains_from_patterns_where_visits_have_them() {
    // Twenty readers at a time each go through one of sixty five-page articles.
    let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
    let mut at: Vec<u32> = (0..20).map(|reader| reader * 6).collect();
    let log = requests((0..8000).map(|_| {
        let reader = random.random_range(0..20);
        at[reader] = if at[reader] % 5 == 4 { random.random_range(0..60) * 5 } else { at[reader] + 1 };
        (reader as u32, page(at[reader], 0))
    }));
    let (with, without) = (percent(&log, "default", 100), percent(&log, "no-patterns", 100));
    assert!(with > without + 2.0, "{with} against {without}");
}

#[test]
fn the_default_keeps_up_with_lru_where_only_recency_matters() {
    let (mut random, mut stack) = (Xoshiro256PlusPlus::seed_from_u64(2), Vec::from_iter(0..3000));
    let log = requests((0..8000).map(|_| {
        let depth = (-(1.0 - random.random::<f64>()).ln() * 50.0) as usize;
        stack[..=depth].rotate_right(1);
        (0, page(stack[0], 0))
    }));
    assert!(percent(&log, "default", 50) > percent(&log, "lru", 50) - 1.0);
}

#[test]
fn the_default_keeps_the_page_that_is_slow_to_render() {
    let mut policy = name("default").build(2);
    policy.insert(PageId(0), PageInfo { cost: Duration::from_secs(1), ..page(0, 0) }, Duration::ZERO);
    policy.insert(PageId(1), page(1, 0), Duration::ZERO);
    assert_eq!(policy.evict(Duration::ZERO), Some(PageId(1)));
}

#[test]
fn prefetch_turns_a_loop_into_hits_and_counts_its_fetches() {
    let log = requests((0..1000).map(|step| (0, page(step % 50, 0))));
    assert_eq!(percent(&log, "lru", 10), 0.0);
    let outcome = replay(&log, name("lru"), Capacity::Objects(10), Some(0.5));
    // A rule needs three sightings, so the first three rounds cannot hit.
    assert!((800..=850).contains(&outcome.hits), "{outcome:?}");
    assert_eq!(outcome.prefetches_used, outcome.hits);
    assert_eq!(outcome.origin_fetches, 1000 - outcome.hits + outcome.prefetches);
}

/// `None`, with a word on the test's output, where the public log is not at hand.
fn epa_log() -> Option<Vec<Request>> {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../shared/data/epa-http.log.gz");
    if !path.exists() {
        println!("skipped: {} is absent", path.display());
        return None;
    }
    Some(Trace::read(&path).unwrap().requests)
}

fn assert_default_matches_gdsf(log: &[Request], capacities: &[u64]) {
    for &bytes in capacities {
        let hits = |policy| replay(log, name(policy), Capacity::Bytes(bytes), None).hits;
        let (default, gdsf) = (hits("default"), hits("gdsf"));
        println!("in {bytes} bytes: the default has {default} hits, and GDSF {gdsf}");
        assert!(default >= gdsf);
    }
}

#[test]
fn by_bytes_the_default_has_at_least_the_hits_of_gdsf_on_both_halves_of_the_epa_log() {
    let Some(log) = epa_log() else { return };
    log.chunks(log.len().div_ceil(2))
        .for_each(|half| assert_default_matches_gdsf(half, &[256 << 10, 1 << 20, 4 << 20]));
}

#[test]
fn by_bytes_the_default_has_at_least_the_hits_of_gdsf_where_a_few_pages_hold_most_bytes() {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(4);
    let log = requests((0..10_000).map(|_| {
        let page = page(5000_f64.powf(random.random()) as u32, 0);
        (0, PageInfo { size: if page.key.is_multiple_of(50) { 500_000 } else { 1000 }, ..page })
    }));
    assert_default_matches_gdsf(&log, &[1 << 20, 4 << 20]);
}

#[test]
fn the_epa_log_gives_the_known_figures_and_the_default_leads() {
    let Some(log) = epa_log() else { return };
    for (objects, lru, most) in [(50, 14_074, 20_324), (250, 21_035, 26_553), (1000, 27_307, 29_829)] {
        let run = |policy| replay(&log, name(policy), Capacity::Objects(objects), None);
        assert_eq!((run("lru").requests, run("lru").hits), (35_291, lru));
        assert_eq!(belady(&log, Capacity::Objects(objects)).hits, most);
        assert!(run("default").hits >= CLASSICS.map(|policy| run(policy).hits).into_iter().max().unwrap());
    }
}

fn shop_visits() -> impl Iterator<Item = shop::customers::Request> {
    shop::customers::browse(100, 10_000, 3)
}

fn shop_log() -> Vec<Request> {
    let request = |request: shop::customers::Request| {
        let route = RouteId(request.target.bytes().take(4).map(u32::from).sum::<u32>() % 17);
        let page = PageInfo { key: page_key(&request.target), route, ..page(0, 0) };
        Request { at: Duration::from_secs(request.at), visitor: request.visitor.into(), page, cacheable: true }
    };
    shop_visits().take(8000).map(request).collect()
}

#[test]
fn the_default_leads_on_the_shop() {
    let log = shop_log();
    let default = percent(&log, "default", 90);
    for classic in CLASSICS {
        assert!(default > percent(&log, classic, 90), "{classic}");
    }
}

#[tokio::test]
async fn by_bytes_the_default_has_at_least_the_hits_of_gdsf_on_the_shops_own_pages() {
    let server = testkit::Database::start();
    let database = server.create_database("shop");
    shop::install(&database, 10_000).await.unwrap();
    let (shop, client) = (shop::Shop::start(&database).await.unwrap(), inputs::client().build().unwrap());
    let (mut log, mut sizes) = (shop_log(), HashMap::new());
    log.truncate(4000);
    for (request, visit) in log.iter_mut().zip(shop_visits()) {
        if !sizes.contains_key(&visit.target) {
            let page = client.get(format!("{}{}", shop.url(), visit.target)).send().await.unwrap();
            sizes.insert(visit.target.clone(), page.bytes().await.unwrap().len() as u64);
        }
        request.page.size = sizes[&visit.target];
    }
    assert_default_matches_gdsf(&log, &[64 << 10, 256 << 10, 1 << 20]);
}

#[test]
fn the_default_keeps_the_page_that_a_visitor_will_come_back_to() {
    // Twenty visitors each open a list that nobody has seen, then a detail, and go back to the list.
    let (mut random, mut steps) = (Xoshiro256PlusPlus::seed_from_u64(3), [0; 20]);
    let log = requests((0..8000).map(|_| {
        let visitor = random.random_range(0..20);
        let (step, detail) = (steps[visitor], u32::from(steps[visitor] % 3 == 1));
        steps[visitor] += 1;
        (visitor as u32, page(visitor as u32 * 10_000 + step / 3 * 2 + detail, 0))
    }));
    let (with, without) = (percent(&log, "default", 20), percent(&log, "no-patterns", 20));
    assert!(with > without + 2.0, "{with} against {without}");
}

#[test]
fn cyclic_prefetch_lets_go_of_hints_that_came_to_nothing_and_so_leads_iwcp() {
    let log = shop_log();
    let hits = |policy| replay(&log, name(policy), Capacity::Objects(85), Some(0.2)).hits;
    assert!(hits("cyclic") > hits("iwcp"));
}

#[test]
fn a_server_refuses_the_baselines() {
    for baseline in ["random-admission", "first-come", "iwcp"] {
        let refusal = baseline.parse::<Name>().unwrap_err();
        assert!(refusal.contains("rowfresh simulate") && refusal.matches(baseline).count() == 1, "{refusal}");
    }
}

#[test]
fn mine_copies_no_secret_out_of_a_log() {
    let (files, mut log) = (tempfile::tempdir().unwrap(), String::new());
    for round in 0..60 {
        let shared = ["/item?id=7", "/cart", "/feed?key=SECRET", "/x?SECRET", "/y?SECRET=", "/z?n=7357735773577357"];
        let own = ["/reset/SECRET.html", "/login?code=7357"].into_iter().filter(|_| round % 6 == 0);
        for target in shared.into_iter().chain(own) {
            log += &format!("10.0.0.{} - - [01/Jan/2024:10:00:00 +0000] \"GET {target} HTTP/1.1\" 200 9\n", round % 6);
        }
    }
    std::fs::write(files.path().join("log"), log).unwrap();
    let mut mine = Command::new(env!("CARGO_BIN_EXE_rowfresh"));
    let output = mine.args(["mine", "--log", "log", "--graph", "dot"]).current_dir(&files).output().unwrap();
    let [patterns, graph] = ["patterns.json", "dot"].map(|name| std::fs::read(files.path().join(name)).unwrap());
    let all = String::from_utf8([output.stdout, patterns, graph].concat()).unwrap();
    assert!(all.contains("/item?id=7 -> /cart") && all.contains("/feed?key={key}"), "{all}");
    assert!(!all.contains("SECRET") && !all.contains("=7357"), "{all}");
}

#[test]
fn simulate_and_mine_read_a_log_and_name_their_faults() {
    let files = tempfile::tempdir().unwrap();
    let line = |n: usize| {
        format!(
            "10.0.0.{} - - [01/Jan/2024:10:00:{n:02} +0000] \"GET /{} HTTP/1.1\" 200 100\n",
            n / 2,
            ["a", "b"][n % 2]
        )
    };
    std::fs::write(files.path().join("log"), (0..20).map(line).collect::<String>()).unwrap();
    std::fs::write(files.path().join("junk"), "not a log\n").unwrap();
    let run = |arguments: &str| {
        let mut command = Command::new(env!("CARGO_BIN_EXE_rowfresh"));
        let output = command.args(arguments.split(' ')).current_dir(&files).output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
    };
    let json = run("simulate --log log --policy LRU --objects 2 --json").unwrap();
    let json: serde_json::Value = serde_json::from_str(&json).unwrap();
    assert_eq!((json["requests"].as_u64(), json["hits"].as_u64()), (Some(20), Some(18)));
    assert!(run("simulate --log log --policy all --bytes 150,1KiB --svg plot.svg").unwrap().contains("belady"));
    assert!(std::fs::read_to_string(files.path().join("plot.svg")).unwrap().contains("kp-gdsf"));
    assert!(run("mine --log log --graph graph.dot").unwrap().contains("/a -> /b"));
    let patterns = rowfresh::prefetching::patterns::Patterns::load(&files.path().join("patterns.json")).unwrap();
    assert_eq!((patterns.rules[0].from.as_str(), patterns.rules[0].count), ("/a", 10.0));
    for (arguments, cause) in [
        ("--log junk", "junk"),
        ("--log absent", "absent"),
        ("--log log --policy mru", "s3-fifo"),
        ("--log log --policy kp-lru:7", "1 to 6"),
    ] {
        assert!(run(&format!("simulate --objects 2 {arguments}")).unwrap_err().contains(cause), "{arguments}");
    }
}
