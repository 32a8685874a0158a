//! What a cookie's, parameter's or header's name says of it before any experiment. `*` stands for any text.

/// Cookies that scripts in the browser, or services in front of an application, set for themselves.
pub const COOKIES: &[&str] = &[
    // Analytics and advertising.
    "_ga",
    "_ga_*",
    "_gid",
    "_gat*",
    "_gac_*",
    "_gcl_*",
    "__utm*",
    "__gads",
    "__gpi",
    "__eoi",
    "FPID",
    "FPLC",
    "FPAU",
    "_fbp",
    "_fbc",
    "_pk_*",
    "_hj*",
    "_clck",
    "_clsk",
    "_uetsid*",
    "_uetvid*",
    "_ttp",
    "_tt_enable_cookie",
    "ttcsid*",
    "_pin_unauth",
    "_scid*",
    "_rdt_uuid",
    "_ym_*",
    "_vwo*",
    "_vis_opt_*",
    "ajs_*",
    "amp_*",
    "AMP_*",
    "mp_*_mixpanel",
    "ph_*_posthog",
    "_sp_id.*",
    "_sp_ses.*",
    "AMCV_*",
    "AMCVS_*",
    "s_cc",
    "s_sq",
    "_mkto_trk",
    "__kla_id",
    "cto_bundle",
    "hubspotutk",
    "__hstc",
    "__hssc",
    "__hssrc",
    "__hs_*",
    "sbjs_*",
    "tk_ai",
    "tk_qs",
    "tk_or",
    "tk_lr",
    "tk_r3d",
    "_dd_s",
    "Hm_lvt_*",
    "Hm_lpvt_*",
    // Consent banners.
    "CookieConsent*",
    "OptanonConsent",
    "OptanonAlertBoxClosed",
    "cookieyes-consent",
    "cookielawinfo-*",
    "CookieLawInfoConsent",
    "viewed_cookie_policy",
    "cmplz_*",
    "euconsent*",
    "eupubconsent*",
    "eucookielaw",
    "cookie_notice_accepted",
    "cookieconsent_*",
    "borlabs-cookie",
    "didomi_token",
    "_iub_cs-*",
    "usprivacy",
    "FCCDCF",
    "FCNEC",
    "moove_gdpr_popup",
    "cc_cookie",
    "tarteaucitron",
    "klaro",
    // Payment and chat widgets.
    "__stripe_mid",
    "__stripe_sid",
    "intercom-*",
    "__zlcmid",
    "crisp-client*",
    "twk_*",
    "TawkConnectionTime",
    // Load balancers and bot shields.
    "__cf_bm",
    "cf_clearance",
    "_cfuvid",
    "__cflb",
    "__cfruid",
    "AWSALB*",
    "AWSELB*",
    "GCLB",
    "ARRAffinity*",
    "BIGipServer*",
    "SERVERID",
    "ROUTEID",
    "incap_ses_*",
    "visid_incap_*",
    "ak_bmsc",
    "bm_sv",
    "bm_sz",
    "_abck",
];

/// Query parameters that only tell where a visitor came from.
pub const PARAMETERS: &[&str] = &[
    "utm_*",
    "gclid",
    "gclsrc",
    "gad_*",
    "gbraid",
    "wbraid",
    "dclid",
    "srsltid",
    "_ga",
    "_gl",
    "fbclid",
    "igshid",
    "igsh",
    "msclkid",
    "ttclid",
    "twclid",
    "yclid",
    "ysclid",
    "li_fat_id",
    "rdt_cid",
    "sccid",
    "ScCid",
    "epik",
    "mc_cid",
    "mc_eid",
    "_hsenc",
    "_hsmi",
    "hsa_*",
    "__hstc",
    "__hssc",
    "__hsfp",
    "_kx",
    "mkt_tok",
    "mtm_*",
    "pk_campaign",
    "pk_kwd",
    "pk_source",
    "pk_medium",
    "pk_content",
    "pk_cid",
    "matomo_*",
    "piwik_*",
    "s_kwcid",
    "ef_id",
    "vero_id",
    "vero_conv",
    "ck_subscriber_id",
    "ml_subscriber*",
    "_openstat",
];

/// Whether a name sounds as if its value could open somebody's own page. No trial can show such a name idle: a wrong
/// password gives the stranger's page too.
pub fn sounds_like_credential(name: &str) -> bool {
    const PARTS: [&str; 22] = [
        "auth",
        "token",
        "secret",
        "pass",
        "pwd",
        "sess",
        "login",
        "logged",
        "remember",
        "jwt",
        "csrf",
        "xsrf",
        "nonce",
        "signature",
        "credential",
        "apikey",
        "bearer",
        "cart",
        "basket",
        "user",
        "member",
        "preview",
    ];
    const WORDS: [&str; 8] = ["key", "sid", "sig", "sso", "uid", "otp", "cert", "identity"];
    let name = name.to_ascii_lowercase();
    let mut words = name.split(|letter: char| !letter.is_ascii_alphabetic());
    PARTS.iter().any(|part| name.contains(part)) || words.any(|word| WORDS.contains(&word))
}

/// The family of a name: `*` replaces each number in it, and each hash. `widget_7` and `widget_31` are one family.
pub fn family(name: &str) -> String {
    let mut family = String::with_capacity(name.len());
    for piece in name.split_inclusive(|letter: char| !letter.is_ascii_alphanumeric()) {
        let word = piece.trim_end_matches(|letter: char| !letter.is_ascii_alphanumeric());
        if word.len() >= 8
            && word.bytes().any(|byte| byte.is_ascii_digit())
            && word.bytes().all(|byte| byte.is_ascii_hexdigit())
        {
            family.push('*');
            family.push_str(&piece[word.len()..]);
            continue;
        }
        for letter in piece.chars() {
            match letter.is_ascii_digit() {
                true if family.ends_with('*') => {}
                true => family.push('*'),
                false => family.push(letter),
            }
        }
    }
    family
}

#[test]
fn numbers_and_hashes_do_not_tell_names_apart() {
    let names = ["widget_31", "wp-settings-time-1", "author_5c016e8f0f95f039", "exp12b.7", "decade"];
    assert_eq!(names.map(family), ["widget_*", "wp-settings-time-*", "author_*", "exp*b.*", "decade"]);
}
