//! A mapping for people: a summary for the terminal, and one self-contained HTML page.

use std::collections::BTreeSet;

use mapping::{Anonymous, Dependency, Evidence, Filter, Lookup, Mapping, Name, Route, Session, Via};
use quick_xml::escape::escape;

const STYLE: &str = include_str!("report.css");
/// Each kind's class, mark and meaning.
const EVIDENCE: [(Evidence, &str, &str, &str); 4] = [
    (Evidence::Moved, "moved", "●", "mutating it moved a page"),
    (Evidence::Steers, "steers", "◆", "it filters, joins or orders a query"),
    (Evidence::Login, "login", "▲", "mutating it before a login broke the login or moved a page"),
    (Evidence::Untested, "untested", "○", "it may be read, and no mutation showed it to be unused in every row"),
];

fn audiences(route: &Route) -> [&'static str; 2] {
    let anonymous = match route.anonymous {
        Anonymous::Shared => "shared",
        Anonymous::Verified => "verified",
        Anonymous::Never => "-",
    };
    let session = match route.session {
        Session::Same => "shared",
        Session::Personal => "personal",
        Session::Never => "-",
    };
    [anonymous, session]
}

fn listed<'a>(names: impl IntoIterator<Item = &'a Name>) -> String {
    Vec::from_iter(names.into_iter().map(|name| &**name)).join(", ")
}

/// Prints each route with its tables, and the notes.
pub fn print_summary(mapping: &Mapping) {
    print_routes(&mapping.routes);
    mapping.notes.iter().for_each(|note| println!("{note}"));
}

/// Prints each route with its tables, and below it what selects its pages and what keeps them from being stored.
pub fn print_routes(routes: &[Route]) {
    let width = routes.iter().map(|route| route.route.as_str().len()).max().unwrap_or(0).max(5);
    println!("\n{:width$}  {:9}  {:9}  depends on", "route", "anonymous", "logged in");
    for route in routes {
        let ([anonymous, session], tables) = (audiences(route), listed(route.evidence.keys()));
        println!("{:width$}  {anonymous:9}  {session:9}  {tables}", route.route.as_str());
        let inputs = Vec::from_iter(route.varies.iter().map(|variation| variation.input.to_string()));
        let variants = (!inputs.is_empty()).then(|| format!("it varies on {}", inputs.join(", ")));
        variants.iter().chain(&route.why).for_each(|line| println!("    {line}"));
    }
    println!();
}

/// What sets a route's pages apart, besides their URLs and dependencies.
fn particulars(route: &Route) -> String {
    let class = |class: &String| match class.as_str() {
        "" => "none".to_owned(),
        class => format!("<code>{}</code>", escape(class)),
    };
    let variants = route.varies.iter().map(|variation| {
        let groups = variation.groups.iter().map(|group| Vec::from_iter(group.iter().map(class)).join(", "));
        let groups: String = groups.map(|group| format!("<li>{group}")).collect();
        let input = escape(variation.input.to_string().replace('`', ""));
        format!("<p>It varies on {input}. These values share a page:<ul>{groups}<li>each other value alone</ul>")
    });
    let remarks = [
        route.lifetime.map(|seconds| format!("<p>It shows the clock, so a page lasts {seconds} s.")),
        route.random.then(|| "<p>It is in random order, and one render is shared.".to_owned()),
        route.blank_session.then(|| "<p>It is filled under a throwaway session.".to_owned()),
    ];
    variants.chain(remarks.into_iter().flatten()).collect()
}

/// The report's page.
pub fn html(mapping: &Mapping) -> String {
    let stored = mapping.routes.iter().filter(|route| audiences(route) != ["-", "-"]).count();
    let notes: String = mapping.notes.iter().map(|note| format!("<li>{}", escape(note))).collect();
    let overview = mapping.routes.iter().enumerate().map(|(at, route)| {
        let [anonymous, session] = audiences(route);
        let why = route.why.as_deref().unwrap_or_default();
        format!("<tr><td>{}<td>{anonymous}<td>{session}<td>{}", link(at, route), escape(why))
    });
    let legend =
        EVIDENCE.map(|(_, class, mark, meaning)| format!("<li><b class={class}>{mark}</b> {meaning}")).concat();
    let renewed = mapping.renewed.iter().map(|watch| {
        format!("<p>The application renews these rows of {}: {}", escape(&*watch.table), rows(&watch.rows))
    });
    let id_lists = mapping.id_lists.iter().map(|list| {
        let [parameter, column, table] = [list.parameter(), list.column.to_string(), list.table.clone()].map(escape);
        format!("<p><code>{{{parameter}}}</code> is any {column} in {table}")
    });
    format!(
        "<!doctype html><html lang=en><meta charset=utf-8><meta name=viewport content='width=device-width'>\
         <title>rowfresh mapping</title><style>{STYLE}</style>\n<h1>What each page depends on</h1>\
         <p>{stored} of {} routes can be stored. The database has {} tables.<ul>{notes}</ul>\n\
         <h2>Routes</h2><table><tr><th>route<th>anonymous<th>logged in<th>what is not stored, and why{}</table>\n\
         <h2>Routes against fields</h2><ul class=legend>{legend}</ul>{}\n<h2>Rows</h2>{}{}\n",
        mapping.routes.len(),
        mapping.tables.len(),
        overview.collect::<String>(),
        matrix(mapping),
        renewed.chain(id_lists).collect::<String>(),
        mapping.routes.iter().enumerate().map(details).collect::<String>(),
    )
}

fn link(at: usize, route: &Route) -> String {
    format!("<a href=#route{at}><code>{}</code></a>", escape(route.route.as_str()))
}

fn rows(filter: &Filter) -> String {
    if filter.is_any() { "any".into() } else { format!("<code>{}</code>", escape(filter.to_string())) }
}

fn evidence(route: &Route, table: &Name, column: &Name) -> Option<Evidence> {
    let names = |Dependency { watch, .. }: &Dependency| {
        watch.table == *table && watch.columns.as_ref().is_none_or(|all| all.contains(column))
    };
    let recorded = route.evidence.get(table).and_then(|columns| columns.get(column)).copied();
    recorded.or_else(|| route.dependencies(true).any(names).then_some(Evidence::Untested))
}

fn matrix(mapping: &Mapping) -> String {
    let routes = Vec::from_iter(
        mapping.routes.iter().enumerate().filter(|(_, route)| route.dependencies(true).next().is_some()),
    );
    let head: String = routes.iter().map(|(at, route)| format!("<th><span>{}</span>", link(*at, route))).collect();
    let (mut body, mut idle) = (String::new(), BTreeSet::new());
    for (table, columns) in &mapping.tables {
        let lines = columns.iter().filter_map(|column| {
            let found = Vec::from_iter(routes.iter().map(|(_, route)| evidence(route, table, column)));
            let cells = found.iter().map(|found| match EVIDENCE.iter().find(|(kind, ..)| Some(*kind) == *found) {
                Some((_, class, mark, meaning)) => format!("<td class={class} title='{meaning}'>{mark}"),
                None => "<td>".into(),
            });
            found
                .iter()
                .any(Option::is_some)
                .then(|| format!("<tr><th>{}{}", escape(&**column), cells.collect::<String>()))
        });
        match lines.collect::<String>() {
            lines if lines.is_empty() => idle.extend([table]),
            lines => body += &format!("<tr class=table><th colspan={}>{}{lines}\n", routes.len() + 1, escape(&**table)),
        }
    }
    let idle =
        if idle.is_empty() { String::new() } else { format!("<p>No route uses a column of {}.", escape(listed(idle))) };
    format!("<table class=matrix><thead><tr><th>{head}<tbody>{body}</table>{idle}")
}

fn details((at, route): (usize, &Route)) -> String {
    let sides = [(&route.depends, ""), (&route.session_depends, ", with a session")];
    let lines = sides.into_iter().flat_map(|(all, who)| all.iter().map(move |each| (each, who))).map(
        |(Dependency { watch, via }, who)| {
            let via = match via {
                Via::Query => "a query",
                Via::Login => "the login",
                Via::Cache => "the application's cache",
                Via::Config => "a rule",
            };
            let columns = watch.columns.as_ref().map_or("all".into(), listed);
            let existing = if watch.existing { ", but not new ones" } else { "" };
            format!(
                "<tr><td>{}<td>{}<td>{}{existing}<td>{via}{who}",
                escape(&*watch.table),
                escape(columns),
                rows(&watch.rows)
            )
        },
    );
    let table = match lines.collect::<String>() {
        lines if lines.is_empty() => "<p>No dependency.".into(),
        lines => format!("<table class=rows><tr><th>table<th>columns<th>rows<th>through{lines}</table>"),
    };
    let masks: String = route
        .masks
        .iter()
        .map(|mask| format!("<p>Noise: <code>{}</code>", escape(String::from(mask.clone()))))
        .collect();
    let lookup = route.lookup.as_ref().map(|Lookup { parameter, table, id, rows: named }| {
        format!(
            "<p><code>{{{}}}</code> is the {} in {} where {}",
            escape(parameter),
            escape(&**id),
            escape(table),
            rows(named)
        )
    });
    let lookup = lookup.unwrap_or_default();
    let particulars = particulars(route);
    format!("<h3 id=route{at}><code>{}</code></h3>{table}{lookup}{particulars}{masks}\n", escape(route.route.as_str()))
}
