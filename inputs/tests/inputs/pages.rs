use rowfresh_inputs::pages::{Gathered, Pages, Selection};

use crate::file;

fn pages(most: usize) -> Pages {
    Pages::new(Selection { site: None, static_files: false, most })
}

/// Gathers from a log of these targets, all with one status.
fn gather<'a>(targets: impl IntoIterator<Item = &'a str>, status: u16, most: usize) -> anyhow::Result<Gathered> {
    let line = |target| format!("::1 - - [01/Jan/2024:10:00:00 +0000] \"GET {target} HTTP/1.1\" {status} 9\n");
    let mut pages = pages(most);
    pages.read_log(file(String::from_iter(targets.into_iter().map(line))).path())?;
    pages.finish()
}

#[test]
fn a_log_gives_its_pages_and_names_what_it_left_out_without_a_secret() {
    let long = "/a".repeat(4000);
    let log =
        ["/b", "/a?utm_source=x", "/a?gclid=1", "/reset.css", "/x/../7/delete?token=s3cret", "/?author=-", "*", &long];
    let Gathered { targets, left_out } =
        gather(log.into_iter().chain(["/reset/s3cret0123456789abc"]), 200, 10).unwrap();
    assert_eq!(targets, [("/a".into(), 2), ("/b".into(), 1)]);
    let note = left_out.note().unwrap();
    let counts = "1 of static files; 2 that look like actions; 1 with a value that the log has redacted; \
                  1 that are not paths; 1 that are too long.";
    assert!(note.contains(counts) && note.contains("actions: /7/delete?token=… /reset/…\n"), "{note}");
    assert!(!note.contains("s3cret") && note.len() < 1000, "{note}");
}

#[test]
fn of_more_urls_than_are_kept_the_most_requested_stay() {
    let rare = Vec::from_iter((0..100).map(|n| format!("/rare/{n}")));
    let log =
        rare.iter().enumerate().flat_map(|(n, rare)| [rare.as_str()].into_iter().chain((n > 50).then_some("/late")));
    let Gathered { targets, left_out } = gather(log, 200, 5).unwrap();
    assert_eq!((targets.len(), targets[0].0.as_str()), (5, "/late"));
    assert!(left_out.note().unwrap().contains("beyond the limit on URLs"));
}

#[test]
fn a_log_with_requests_but_no_page_says_so() {
    let error = gather(["/"], 301, 10).err().unwrap().to_string();
    assert!(error.contains("1 request was read, and none is a GET with 200"), "{error}");
}

#[test]
fn a_listed_url_is_kept_even_if_it_looks_like_an_action() {
    let mut pages = pages(10);
    pages.read_list(file("\u{feff}# mine\r\n\"/install\"\r\n\r\nHTTPS://Shop.test/é#top\r\n").path()).unwrap();
    assert_eq!(pages.finish().unwrap().targets, [("/install".into(), 1), ("/%C3%A9".into(), 1)]);
}
