use rowfresh_inputs::{
    kinds::is_action,
    secrets::{is_redacted, redact},
};

#[test]
fn urls_that_may_change_something_are_actions() {
    let actions = "/comment/7/delete /comment/7/delete.js /%64elete/7 /deleteComment?id=7 /logout /users/sign_out \
        /?add-to-cart=12 /cart/add/12 /cart/clear /product/add /addtocart?p=1 /product/add-review?id=1 /clear-history \
        /wp-cron.php?doing_wp_cron=1 /wp-admin/install.php /docs/7/install /docs/delete /post/7/like /mail/mark-as-read \
        /newsletter/unsubscribe?token=abc123 /x?action=frob /?remove_item=3 /index.php?route=checkout%2Fcart%2Fadd \
        /?q=user/logout /?_wpnonce=1 /feed?key=0123456789abcdef /a?mode=delete";
    assert_eq!(Vec::from_iter(actions.split(' ').filter(|url| !is_action(url))), [""; 0]);
}

#[test]
fn pages_that_are_only_named_with_a_verb_are_not() {
    let pages = "/ /about /docs/install /docs/v2/upgrade.html /product/clear-phone-case /category/add-ons /reset.css \
        /how-to-delete-a-file /software-update/ /?s=delete /?author=12345678 /list?sort_key=name /i.php?action=view \
        /address /settings /market /stars";
    assert_eq!(Vec::from_iter(pages.split(' ').filter(|url| is_action(url))), [""; 0]);
}

#[test]
fn redaction_hides_secrets_and_nothing_else() {
    let secrets = "password pwd pass passcode access_token apiKey key auth Authorization PHPSESSID sesskey _wpnonce sig \
        X-Amz-Signature client_secret authorToken t%6Fken jwt otp";
    for name in secrets.split(' ') {
        let logged = redact(&format!("/a?b=1&{name}=x"));
        assert_eq!((&logged, is_redacted(&logged)), (&format!("/a?b=1&{name}=-"), true));
    }
    let plain = "/a?author=1&author_name=jo&keyword=x&design=y&assigned_to=2&passengers=3&footprint=4&sort=-&flag";
    assert_eq!((&*redact(plain), is_redacted(plain)), (plain, false));
}

#[test]
fn redaction_by_an_earlier_release_or_another_server_is_recognised() {
    for url in ["/?author=-", "/?email=[FILTERED]", "/?email=%5BFILTERED%5D", "/?id=REDACTED", "/?id=***"] {
        assert!(is_redacted(url), "{url}");
    }
    assert!(!is_redacted("/?q=filtered"));
}
