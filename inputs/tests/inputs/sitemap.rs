use std::cell::RefCell;

use anyhow::Context;
use rowfresh_inputs::{address, sitemap};

use crate::file;

const PAGES: &str = "<urlset><url><loc>https://shop.test/a</loc></url></urlset>";

/// The pages' targets, and the paths that were requested from a site with these sitemaps.
async fn read(first: &str, site: &[(&str, &str)]) -> anyhow::Result<(Vec<String>, Vec<String>)> {
    let asked = RefCell::new(Vec::new());
    let fetch = async |target: &str| {
        asked.borrow_mut().push(target.to_owned());
        Ok(site.iter().find(|(path, _)| *path == target).context("404")?.1.into())
    };
    let pages = sitemap::read(first, 100, fetch).await?;
    Ok((pages.iter().map(|url| address::of(url).1).collect(), asked.into_inner()))
}

fn index(children: &[&str]) -> String {
    let children = children.iter().map(|child| format!("<sitemap><loc>{child}</loc></sitemap>"));
    format!("<sitemapindex>{}</sitemapindex>", String::from_iter(children))
}

#[tokio::test]
async fn an_empty_missing_or_broken_child_does_not_end_the_run() {
    let index = index(&["/empty.xml", "/gone.xml", "/html.xml", "mailto:a@b", "/index.xml", "/logout", "/pages.xml"]);
    let site = [("/index.xml", &*index), ("/empty.xml", "<urlset/>"), ("/html.xml", "<html>"), ("/pages.xml", PAGES)];
    let (pages, asked) = read("/index.xml", &site).await.unwrap();
    assert_eq!(pages, ["/a"]);
    assert_eq!(asked, ["/index.xml", "/empty.xml", "/gone.xml", "/html.xml", "/pages.xml"]);
}

#[tokio::test]
async fn a_whole_url_gives_its_path_and_a_relative_child_lies_beside_its_index() {
    let site = [("/maps/index.xml", &*index(&["pages.xml"])), ("/maps/pages.xml", PAGES)];
    assert_eq!(read("http://shop.test/maps/index.xml", &site).await.unwrap().0, ["/a"]);

    let directory = tempfile::tempdir().unwrap();
    site.iter().for_each(|(path, text)| std::fs::write(directory.path().join(&path[6..]), text).unwrap());
    let on_disk = read(directory.path().join("index.xml").to_str().unwrap(), &[]).await.unwrap();
    assert_eq!(on_disk, (vec!["/a".into()], vec![]));
}

#[tokio::test]
async fn every_form_of_sitemap_gives_the_same_page() {
    let url = "https://shop.test/é?a=1&b=2";
    let escaped = url.replace('&', "&amp;");
    let latin1 = format!("<?xml version='1.0' encoding='ISO-8859-1'?><urlset><url><loc>{url}</loc></url></urlset>");
    let forms = [
        format!("\u{feff}{url}\r\n\r\n"),
        format!(
            "<urlset><url><loc> <![CDATA[{url}]]> </loc><image:loc>https://shop.test/i.png</image:loc></url></urlset>"
        ),
        format!("<s:urlset><s:url><s:loc>{escaped}</s:loc></s:url></s:urlset>"),
        format!("<rss><channel><item><link>{escaped}</link></item></channel></rss>"),
        format!("<feed><link rel='self' href='/feed'/><entry><link href='{escaped}'/></entry></feed>"),
    ];
    for bytes in forms.map(String::into_bytes).into_iter().chain([latin1.chars().map(|c| c as u8).collect()]) {
        let file = file(&bytes);
        assert_eq!(read(file.path().to_str().unwrap(), &[]).await.unwrap().0, ["/%C3%A9?a=1&b=2"]);
    }
}

#[tokio::test]
async fn robots_txt_leads_to_its_sitemaps() {
    let site = [("/robots.txt", "User-agent: *\nDisallow: /x\nSitemap: https://shop.test/s.xml"), ("/s.xml", PAGES)];
    assert_eq!(read("/robots.txt", &site).await.unwrap().0, ["/a"]);
}

#[tokio::test]
async fn a_first_sitemap_that_gives_no_page_is_an_error_that_says_why() {
    for (text, cause) in [
        ("<!DOCTYPE html><html><body>", "it is <html>"),
        ("Not found", "line 1 is not a URL"),
        ("<urlset></urlset>", "it lists no URL"),
        (&index(&["/gone.xml"]), "leads to no page"),
    ] {
        let error = format!("{:#}", read("/s.xml", &[("/s.xml", text)]).await.unwrap_err());
        assert!(error.contains(cause), "{error}");
    }
}
