//! Route inference, and the patterns with several parameters in a segment that it writes.

use std::collections::BTreeSet;

use rowfresh_mapping::{Pattern, routes, text::is_like};

/// The routes of URLs that spaces separate. `{a,b}` in one stands for each of `a` and `b`.
fn inferred(urls: &str) -> Vec<String> {
    fn expand(url: &str) -> Vec<String> {
        let Some((before, rest)) = url.split_once('{') else { return vec![url.to_owned()] };
        let (choices, after) = rest.split_once('}').unwrap();
        choices.split(',').flat_map(|choice| expand(&format!("{before}{choice}{after}"))).collect()
    }
    let urls: BTreeSet<_> = urls.split_whitespace().flat_map(expand).collect();
    let routes = routes::group(&urls);
    assert_eq!(routes.values().map(Vec::len).sum::<usize>(), urls.len(), "a URL is in no route");
    routes.keys().map(Pattern::to_string).collect()
}

fn values(pattern: &str, target: &str) -> Option<String> {
    let found = pattern.parse::<Pattern>().unwrap().matches(target)?;
    Some(Vec::from_iter(found.iter().map(|(name, value)| format!("{name}={value}"))).join(" "))
}

#[test]
fn a_title_with_an_id_becomes_two_parameters() {
    assert_eq!(inferred("/{item-7_7,item-8_8}/ /about/"), ["/about/", "/{title}_{n:int}/"]);
    assert_eq!(inferred("/posts/{1-hello,2-a-b,30-top-10,4-x}"), ["/posts/{n:int}-{title}"]);
    assert_eq!(inferred("/p/{hat-1,red-cap-2,scarf-3,tie-44}.html"), ["/p/{title}-{n:int}.html"]);
    assert_eq!(
        inferred("/shop/{hat_1,cap_2,a_b_3,tie_4}/{,reviews/} /shop/category/{books_2,toys_3}/"),
        ["/shop/category/{title}_{n:int}/", "/shop/{title}_{n:int}/", "/shop/{title}_{n:int}/reviews/"]
    );
}

#[test]
fn slugs_that_hold_a_number_by_chance_stay_whole() {
    assert_eq!(inferred("/post-{1,2,3,4,5}/"), ["/{slug}/"]);
    assert_eq!(inferred("/blog/{top-10,best-of-2023,hello,a-b,part-2,vol-3}"), ["/blog/{slug}"]);
    assert_eq!(inferred("/wiki/{Apollo_11,Windows_10,Main_Page,Cat,Dog}"), ["/wiki/{slug}"]);
    assert_eq!(inferred("/report/{a,b,c,d}-2024"), ["/report/{slug}"]);
}

#[test]
fn several_segments_of_a_route_may_vary() {
    let wiki = ["/projects/{slug}/wiki/{slug2}"];
    assert_eq!(inferred("/projects/{a,b}/wiki/{Home,Setup}"), wiki);
    assert_eq!(inferred("/projects/a/wiki/Home /projects/b/wiki/Setup"), wiki);
    assert_eq!(
        inferred("/author/{ann,bob}/{,feed/,comments/,page/2/}"),
        ["/author/{slug}/", "/author/{slug}/comments/", "/author/{slug}/feed/", "/author/{slug}/page/{n:int}/"]
    );
    assert_eq!(inferred("/blog/a/one /blog/b/two /blog/c/three /blog/d/four"), ["/blog/{slug}/{slug2}"]);
    assert_eq!(inferred("/{a-b,c-d}/{,feed/}"), ["/{slug}/", "/{slug}/feed/"]);
}

#[test]
fn a_few_sections_side_by_side_stay_apart() {
    assert_eq!(inferred("/blog/tag/{a,b} /blog/author/{c,d}"), ["/blog/author/{slug}", "/blog/tag/{slug}"]);
    assert_eq!(inferred("/shop/{order,item}/7"), ["/shop/item/{n:int}", "/shop/order/{n:int}"]);
    assert_eq!(inferred("/app/{a,b}.php"), ["/app/a.php", "/app/b.php"]);
}

#[test]
fn pages_that_end_in_html_share_a_route() {
    assert_eq!(inferred("/news/{a,b}.html /item/7.html"), ["/item/{n:int}.html", "/news/{slug}.html"]);
}

#[test]
fn what_the_application_looks_up_corrects_a_route() {
    let corrected = |pattern: &str, target, data: &str| {
        routes::corrected(&pattern.parse().unwrap(), target, |text| text == data).to_string()
    };
    assert_eq!(corrected("/a/{slug}/b/{slug2}?id={id:int}", "/a/x/b/y%20z?id=1", "y z"), "/a/x/b/{slug}?id={id:int}");
    assert_eq!(corrected("/p/{title}-{n:int}/{n2:int}", "/p/top-10/2", "top-10"), "/p/{slug}/{n:int}");
    assert_eq!(corrected("/p/{title}_{n:int}.html", "/p/hat_10.html", "10"), "/p/{title}_{n:int}.html");
    assert_eq!(corrected("/p/{slug}", "/p/top-10", ""), "/p/top-10");
}

#[test]
fn a_url_beyond_the_limits_is_in_no_route() {
    for url in ["/a".repeat(33), format!("/{}", "a".repeat(2048))] {
        assert!(routes::is_too_long(&url) && routes::group(&BTreeSet::from([url])).is_empty());
    }
    assert_eq!(inferred(&"/a".repeat(32)).len(), 1);
}

#[test]
fn several_parameters_in_a_segment_get_their_values() {
    assert_eq!(values("/{title}_{id:int}/", "/a_1_b%20c_7/").unwrap(), "id=7 title=a_1_b c");
    assert_eq!(values("/p{id:int}-{title}.html", "/p7-8-x.html").unwrap(), "id=7 title=8-x");
    assert_eq!(values("/?at={x:int},{y:int}", "/?at=3,4").unwrap(), "x=3 y=4");
    for target in ["/a_/", "/_7/", "/a_7x/", "/a-7/", "/a_7"] {
        assert_eq!(values("/{title}_{id:int}/", target), None, "{target}");
    }
}

#[test]
fn a_value_that_depends_on_how_a_segment_is_split_is_unknown() {
    assert_eq!(values("/{a}-{b}-{id:int}", "/x-y-7").unwrap(), "a=x b=y id=7");
    assert_eq!(values("/{a}-{b}-{id:int}", "/x-y-z-7").unwrap(), "id=7");
}

#[test]
fn a_segment_with_more_parameters_is_the_more_specific() {
    let order = ["/{a}", "/{a:int}", "/{a}.html", "/{a}_{b:int}", "/{c:int}-{a}_{b:int}", "/x{a:int}", "/x"];
    assert!(order.map(|text| text.parse::<Pattern>().unwrap().specificity()).is_sorted_by(|a, b| a < b));
}

/// A matcher that backtracked would not finish either of these.
#[test]
fn a_long_text_that_nearly_fits_is_refused() {
    assert_eq!(values("/{a}-{b}-{c}-{d:int}", &format!("/{}x", "-".repeat(60_000))), None);
    assert!(!is_like(&"a".repeat(60_000), "*a*a*a*a*b*"));
}

#[test]
fn a_star_stands_for_any_text() {
    for (name, pattern, fits) in [
        ("ab", "a*b", true),
        ("a", "a*a", false),
        ("abcbd", "*b*b*", true),
        ("abc", "*b*b*", false),
        ("", "**", true),
        ("ab", "a", false),
    ] {
        assert_eq!(is_like(name, pattern), fits, "{name} {pattern}");
    }
}
