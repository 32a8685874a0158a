//! rowfresh, nginx and Varnish, taking turns so that the machine's changing mood falls on all alike.

use anyhow::ensure;
use testkit::{Daemon, free_port};

use crate::{
    cache::Cache,
    load::{Load, Run, SERVER_CORE, SHORT_ROUNDS, mebibytes, medians, pin, times_the_cpu, url, with_cpu},
    origin::{LARGE, Origin, SMALL},
};

/// What Chrome sends for a link on the same site, with the cookies of ten scripts.
const BROWSER: &[&str] = &[
    r#"sec-ch-ua: "Chromium";v="140", "Not=A?Brand";v="24", "Google Chrome";v="140""#,
    "sec-ch-ua-mobile: ?0",
    r#"sec-ch-ua-platform: "Linux""#,
    "Upgrade-Insecure-Requests: 1",
    "User-Agent: Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Safari/537.36",
    "Accept: text/html,application/xhtml+xml,application/xml;q=0.9,image/avif,image/webp,image/apng,*/*;q=0.8",
    "Sec-Fetch-Site: same-origin",
    "Sec-Fetch-Mode: navigate",
    "Sec-Fetch-User: ?1",
    "Sec-Fetch-Dest: document",
    "Referer: https://bench.test/posts/",
    "Accept-Encoding: gzip, deflate, br, zstd",
    "Accept-Language: en-US,en;q=0.9",
    "Cookie: _ga=GA1.1.1234567890.1760000000; _ga_AB12CD34EF=GS2.1.s1760000000$o3$g1$t1760000100; \
     _gid=GA1.2.987654321.1760000000; _gcl_au=1.1.123456789.1760000000; _fbp=fb.1.1760000000000.1234567890; \
     _clck=1a2b3c%7C2%7Cfzz%7C0%7C2100; _clsk=4d5e6f%7C1760000000000%7C3%7C1; _hjSessionUser_123456=eyJpZCI6IjEifQ; \
     _uetsid=0123456789abcdef0123456789abcdef; OptanonConsent=isGpcEnabled=0&groups=C0001%3A1%2CC0002%3A1",
];

/// A server under test, and its port for TLS.
type Server<'a> = (&'a str, &'a Daemon, Option<u16>);

pub async fn run() -> anyhow::Result<()> {
    let (origin, files) = (Origin::start().await?, tempfile::tempdir()?);
    let (certificate, key) = (files.path().join("certificate"), files.path().join("key"));
    let made = rcgen::generate_simple_self_signed(["bench.test".into()])?;
    std::fs::write(&certificate, made.cert.pem())?;
    std::fs::write(&key, made.signing_key.serialize_pem())?;
    let (nginx_tls, own_tls) = (free_port(), free_port());

    // Under /browser, nginx does as rowfresh does: it leaves campaigns out of the key, and looks for a session.
    let nginx = Daemon::nginx(&format!(
        r#"sendfile on; tcp_nopush on; open_file_cache max=1000; keepalive_requests 100000000;
         proxy_cache_path {{dir}}/cache keys_zone=pages:10m; proxy_cache pages;
         map $args $kept {{ "~^(?:(?:utm_\w+|gclid|fbclid)=[^&]*&?)+(?<rest>.*)$" $rest; default $args; }}
         map $http_cookie $has_session {{ "~(?:^|; )(?:wordpress_logged_in_\w+|PHPSESSID)=" 1; default 0; }}
         server {{ listen 127.0.0.1:{{port}}; listen 127.0.0.1:{nginx_tls} ssl http2;
           ssl_certificate {certificate:?}; ssl_certificate_key {key:?}; ssl_protocols TLSv1.3;
           location / {{ proxy_pass {origin}; }}
           location /browser {{ proxy_pass {origin}; proxy_cache_key $scheme$host$uri?$kept;
             proxy_cache_bypass $has_session; proxy_no_cache $has_session; }} }}"#,
        origin = origin.url()
    ));
    let varnish = Daemon::varnish(&format!("vcl 4.1; backend origin {{ .host = \"{}\"; }}", origin.address));
    // With no stored codings, all three send the same bytes.
    let tls = format!("listen = '127.0.0.1:{own_tls}'\ncertificate = {certificate:?}\nkey = {key:?}");
    let cache = Cache::start(&origin.url(), &format!("compress = []\n[tls]\n{tls}"));
    let servers =
        [("rowfresh", &cache.daemon, Some(own_tls)), ("nginx", &nginx, Some(nginx_tls)), ("Varnish", &varnish, None)];
    for (name, server, _) in servers {
        for (path, size) in [("/small", SMALL), ("/large", LARGE)] {
            ensure!(cache.fetch(&format!("{}{path}", url(server))).await?.len() == size, "{name} gave another page");
        }
        server.processes().into_iter().try_for_each(|process| pin(process, SERVER_CORE))?;
    }

    for (path, size) in [("/small", SMALL), ("/large", LARGE)] {
        let bare = async |(_, server, _): &Server| Load::short(path, &[]).on(server).await;
        compare(&format!("a page of {size} bytes"), &origin, &servers, bare).await?;
    }
    let browser = Load::short("/browser?utm_source=newsletter&utm_campaign=winter", BROWSER);
    let plain = async |(_, server, _): &Server| browser.on(server).await;
    compare("the small page, as a browser asks", &origin, &servers[..2], plain).await?;
    let secure = async |(_, server, port): &Server| {
        with_cpu(server, browser.run_over_http2(&format!("https://127.0.0.1:{}", port.unwrap_or_default()))).await
    };
    compare("the same over TLS with HTTP/2", &origin, &servers[..2], secure).await
}

async fn compare(
    title: &str,
    origin: &Origin,
    servers: &[Server<'_>],
    load: impl AsyncFn(&Server) -> anyhow::Result<Run>,
) -> anyhow::Result<()> {
    for server in servers {
        load(server).await?;
    }
    let (renders, mut runs) = (origin.renders(), vec![Vec::new(); servers.len()]);
    for _ in 0..SHORT_ROUNDS {
        for (server, runs) in servers.iter().zip(&mut runs) {
            runs.push(load(server).await?);
        }
    }
    ensure!(origin.renders() == renders, "some requests were not hits");
    println!("Hits on {title}, medians of {SHORT_ROUNDS} rounds:");
    for ((name, server, _), own) in servers.iter().zip(&runs) {
        let (run, memory, ratio) = (medians(own), mebibytes(server, "VmRSS"), times_the_cpu(own, &runs[0]));
        println!("  {name:9}{run}  {memory:4.0} MiB  {ratio:.2} x rowfresh's CPU");
    }
    Ok(())
}
