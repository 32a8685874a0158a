use std::{collections::BTreeSet, fs};

use mapping::{Anonymous, Session};
use shop::Shop;
use testkit::free_port;

use super::{Staging, drops, fields, route, said};

#[tokio::test(flavor = "multi_thread")]
async fn the_shops_mapping_is_its_true_dependencies_and_staging_is_unchanged() {
    let staging = Staging::new(shop::URLS, "");
    shop::install(&staging.url, 200).await.unwrap();
    let (shop, before) = (Shop::start(&staging.url).await.unwrap(), staging.state());
    let login = concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/shop/login.toml");
    let mapping = staging.map(&shop.url(), &["--login", login]).await;
    assert_eq!(staging.state(), before);

    // Written out from the queries in fixtures/shop/src. A page of a session also goes when its login stops working.
    let truth = [
        ("/", "category.id category.name category.icon category.description"),
        ("/category/5", "category.id category.name category.description product.id product.name product.category_id"),
        (
            "/product?id=999",
            "product.id product.name product.description product.category_id category.id category.name \
             item.id item.name item.price item.product_id",
        ),
        (
            "/item?id=999",
            "item.id item.name item.price item.stock item.product_id product.id product.name product.category_id \
             category.id category.icon",
        ),
        ("/search?q=never+probed", "product.id product.name"),
        ("/account", "login:customer.full_name login:customer.email login:customer.tier"),
        // The login file fills the cart from an item's page, which needs its joins to hold.
        (
            "/cart",
            "item.id item.name item.price login:item.product_id login:product.id login:product.category_id \
             login:category.id",
        ),
    ];
    assert_eq!(mapping.routes.len(), truth.len());
    for (target, expected) in truth {
        let route = route(&mapping, target);
        let personal = ["/account", "/cart"].contains(&target);
        assert_eq!(route.session, if personal { Session::Personal } else { Session::Same }, "{target}");
        assert_eq!(route.anonymous == Anonymous::Never, target == "/account", "{target}");
        let mut expected: BTreeSet<_> = expected.split(' ').map(str::to_owned).collect();
        if personal {
            expected.extend(["login:customer.username".into(), "login:customer.password_hash".into()]);
        }
        let found = fields(route.dependencies(personal));
        assert_eq!(found, expected, "{target}");
    }
    let pages = ["/", "/category/2", "/search?q=a", "/item?id=77", "/item?id=78", "/product?id=8", "/product?id=9"];
    let dropped = pages.into_iter().filter(|page| drops(&mapping, page, "item price id=77 product_id=8"));
    assert_eq!(Vec::from_iter(dropped), ["/item?id=77", "/product?id=8"]);
    assert!(!mapping.connection_per_request);
    assert_eq!(Vec::from_iter(&mapping.session_cookies), [shop::SESSION_COOKIE]);
    let json = mapping.to_json();
    assert!(![shop::PASSWORD, "staging_copy", "127.0.0.1"].iter().any(|word| json.contains(word)));
    assert_eq!(mapping.notes, ["The login needs customer.password_hash, customer.username."]);

    staging.save("mapping.json", json.replace("The login needs", "<script>"));
    assert!(staging.prober(&["report"]).output().await.unwrap().status.success());
    let report = fs::read_to_string(staging.folder.path().join("report.html")).unwrap();
    for part in
        ["<code>/item?id={id:int}</code>", "<code>product_id = {id}</code>", "answers with status 303", "&lt;script"]
    {
        assert!(report.contains(part), "{part}");
    }
    assert!(!report.contains("<script") && !report.contains("http"));
}

#[tokio::test(flavor = "multi_thread")]
async fn each_mistake_gets_one_clear_message_and_changes_nothing() {
    let staging = Staging::new(shop::URLS, "");
    shop::install(&staging.url, 30).await.unwrap();
    let (shop, before) = (Shop::start(&staging.url).await.unwrap(), staging.state());
    let login =
        "page = '/login'\nfields = { username = 'alice', password = 'hunter2' }\ncheck = { contains = 'Sign out' }";
    staging.save("login.toml", login);
    let (origin, nowhere) = (shop.url(), format!("http://127.0.0.1:{}", free_port()));
    let at = |port| format!("mysql://me:hunter2@127.0.0.1:{port}/staging_copy");
    let (denied, closed) = (at(staging.database.port()), at(free_port()));
    let cases: [(&str, &[&str], &str); 12] = [
        (&origin, &["--header", "hunter2"], "Name: value"),
        (&origin, &["--yes", "--schema", "absent"], "has no tables"),
        (&origin, &["--urls", "/dev/zero"], "larger than 64 MiB"),
        (&origin, &["--access-log", "urls.txt"], "has no request"),
        (&origin, &[], "give --yes"),
        (&nowhere, &[], "correct --origin"),
        ("shop.test", &[], "like http://"),
        (&origin, &["--database", "me:hunter2@host"], "mysql://USER"),
        (&origin, &["--database", &denied], "check the user, password"),
        (&origin, &["--database", &closed], "check the host and port"),
        (&origin, &["--output", "absent/mapping.json"], "give --output"),
        (&origin, &["--yes", "--login", "login.toml"], "the login did not work"),
    ];
    for (origin, flags, cause) in cases {
        let output =
            staging.prober(&["map", "--origin", origin, "--urls", "urls.txt"]).args(flags).output().await.unwrap();
        let message = said(&output);
        assert_eq!(output.status.code(), Some(1), "{message}");
        assert!(message.contains(cause) && !message.contains("hunter2"), "{message}");
    }
    assert_eq!(staging.state(), before);
}

/// MySQL's JSON has no mutation, and MariaDB's is a text whose mutations its check refuses.
#[tokio::test(flavor = "multi_thread")]
async fn a_personal_page_depends_on_a_column_that_could_not_be_mutated_before_the_login() {
    let staging = Staging::new("/account", "");
    shop::install(&staging.url, 20).await.unwrap();
    staging.sql("ALTER TABLE customer ADD settings JSON; UPDATE customer SET settings = '{}'");
    let login = concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/shop/login.toml");
    let mapping = staging.map(&Shop::start(&staging.url).await.unwrap().url(), &["--login", login]).await;
    let found = fields(mapping.routes[0].dependencies(true));
    assert!(found.contains("login:customer.settings") && !found.contains("login:customer.staff_notes"), "{found:?}");
}
