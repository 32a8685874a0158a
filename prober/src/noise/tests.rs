use std::sync::Arc;

use super::{Pair, clock::next_tick, learn};
use crate::{
    model::{
        fault::{Fault, Obstacle},
        masking::Masking,
        sample::Trace,
    },
    visitor::Page,
};

const SECRETS: [&str; 2] = ["k3Jd9sLq0Zx7Vb2Nm5Tg8Hy1", "P0o9I8u7Y6t5R4e3W2q1Aa+/"];

fn page(body: &str) -> Page {
    Page {
        url: "http://staging.test/".parse().unwrap(),
        at: "2030-01-01T10:14:30Z".parse().unwrap(),
        status: 200,
        headers: Default::default(),
        cookies: Vec::new(),
        body: body.into(),
    }
}

/// Learns from two renders of a template, in which `@` stands for what differs.
fn learnt(template: &str, values: [&str; 2], pair: Pair, trace: Option<&Trace>) -> Result<Masking, Fault> {
    let ([one, other], mut masking) = (values.map(|value| page(&template.replace('@', value))), Masking::default());
    learn(&mut masking, [&one, &other], pair, trace).map(|()| masking)
}

fn hides(masking: &Masking, one: &str, other: &str) -> bool {
    masking.show_the_same(&page(one), &page(other))
}

#[test]
fn a_timing_with_no_unit_and_a_random_name_are_noise_but_the_price_beside_them_is_not() {
    for (template, values, later) in [
        (r#"<script>a = {"price":12,"responseTime":@}</script>"#, ["460", "97"], "1.5"),
        (r#"<p data-price="12" data-n="@">"#, ["460", "97"], "3"),
        (r#"<form action="/session" name="form-@"><b>12</b>"#, ["1a2b3c4d", "00ffe912"], "98765430"),
        (r#"<p>Price 12<div id="@">"#, ["xkqjwe", "plmnbv"], "q-7"),
    ] {
        let masking = learnt(template, values, Pair::Alike, None).unwrap();
        let (known, later) = (template.replace('@', values[0]), template.replace('@', later));
        assert!(hides(&masking, &known, &later) && masking.lifetime.is_none(), "{template}");
        assert!(!hides(&masking, &known, &later.replacen("12", "13", 1)), "{template}");
    }
}

#[test]
fn a_number_that_comes_from_a_row_or_stays_with_a_visitor_is_no_noise() {
    let trace = Trace { results: vec![Arc::new(["17".into(), "23".into()].into())], ..Trace::default() };
    let refused = learnt("<p>Item @</p>", ["17", "23"], Pair::Alike, Some(&trace)).err().unwrap();
    assert!(refused.to_string().contains("after `<p>Item` came `17</p>`, and then `23</p>`"), "{refused}");
    let refused = learnt("<script>visitor = @</script>", ["17", "23"], Pair::Strangers, None);
    assert!(matches!(refused, Err(Fault::Personalised(_))));
}

#[test]
fn an_elements_random_name_is_noise_on_a_page_that_picks_rows_and_writes_but_its_data_is_not() {
    let (shown, steering, rows) = Default::default();
    let trace = Trace {
        picks_rows: true,
        reads: [(mapping::sql::Read { table: "t".into(), shown, steering, rows }, Default::default())].into(),
        writes: ["t".into()].into(),
        results: vec![Arc::new(["6".into()].into())],
        ..Trace::default()
    };
    let names = ["q_6b272db4bd067", "q_6b272db6982ec"];
    assert!(learnt(r#"<label for="@">"#, names, Pair::Alike, Some(&trace)).is_ok());
    assert!(learnt(r#"<p data-row="@">"#, names, Pair::Alike, Some(&trace)).is_err());
}

#[test]
fn a_clock_that_visitors_see_shortens_a_pages_life() {
    let lifetime = |template, values| learnt(template, values, Pair::Alike, None).unwrap().lifetime;
    assert_eq!(lifetime("<p>It is @ pm.", ["9:59", "10:00"]), Some(20));
    assert_eq!(lifetime("<p>Added <a>@</a> ago", ["less than a minute", "2 minutes"]), Some(60));
    assert_eq!(lifetime(r#"<meta name="created" content="1 Jan 2030 @">"#, ["9:59", "10:00"]), None);
}

#[test]
fn only_a_page_that_may_show_the_present_time_is_waited_for() {
    let tick = |body| next_tick(&page(body)).map(|at| at.to_string());
    assert_eq!(tick("It is 15:44").as_deref(), Some("2030-01-01T10:15:01Z"));
    assert_eq!(tick("Seen 3 minutes ago").as_deref(), Some("2030-01-01T10:15:32Z"));
    assert_eq!(tick("Open from 9:00, since 3 days ago. Bake for 20 minutes."), None);
}

#[test]
fn a_tokens_place_is_in_markup_that_escaped_text_cannot_hold() {
    for (template, name, is_field) in [
        (r#"<input type="hidden" name="check" value="@==" />"#, "check", true),
        ("<input value='@' type=hidden name=check>", "check", true),
        (r#"<meta name="csrf-token" content="@">"#, "csrf-token", false),
        (r#"<body class="a" data-csrf="@">"#, "data-csrf", false),
        (r#"<script>app = {"csrfToken": "@"}</script>"#, "csrfToken", false),
    ] {
        let tokens = learnt(template, SECRETS, Pair::Revisit, None).unwrap().tokens;
        let [place] = &tokens[..] else { panic!("{template}") };
        assert_eq!((&*place.name, place.is_field), (name, is_field));
        let real = template.replace('@', SECRETS[1]);
        let posted = real.replace('<', "&lt;").replace('"', "&quot;");
        let counts = [real, posted].map(|text| place.expression.groups(text.as_bytes()).count());
        assert_eq!(counts, [1, 0], "{template}");
    }
}

#[test]
fn a_token_that_cannot_be_exchanged_is_refused_without_its_value() {
    for (template, values, expected) in [
        (r#"<a href="/go?t=@">"#, SECRETS, Obstacle::InUrl),
        (r#"<script nonce="@"></script>"#, SECRETS, Obstacle::UnnamedNonce),
        (r#"<input name="@" value="1">"#, SECRETS, Obstacle::NoAnchor),
        (r#"<input name="csrf" value="@">"#, ["a1b2c3", "d4e5f6"], Obstacle::TooShort),
    ] {
        let refused = learnt(template, values, Pair::Strangers, None).err().unwrap();
        assert!(matches!(refused, Fault::Token { obstacle, .. } if obstacle == expected), "{refused}");
        assert!(values.iter().all(|value| !refused.to_string().contains(&value[..4])), "{refused}");
    }
}
