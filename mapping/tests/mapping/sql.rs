use rowfresh_mapping::{
    Catalog, Name, Schemas,
    sql::{Analysis, Analyzer, Detail, Effect, Link, Literal, effect, sets_utf8},
};

fn analyzer() -> Analyzer {
    let table = |name: &str, columns: &str| (name.into(), columns.split(' ').map(Name::from).collect());
    let tables = [table("post", "id author title status"), table("user", "id name bio")].into();
    let views = [("live".into(), "select `app`.`post`.`title` AS `t` from `app`.`post` where `status` = 'a'".into())];
    let enumerated = [("post".into(), "status".into())].into();
    Analyzer::new(Catalog { tables, enumerated, views: views.into() }.into(), Schemas::new("app"))
}

fn analyze(sql: &str) -> Analysis {
    analyzer().analyze("app", sql, &[])
}

/// Each read as `table shown/steering: rows`.
fn describe(analysis: Analysis) -> String {
    let list = |names: &std::collections::BTreeSet<Name>| Vec::from_iter(names.iter().cloned()).join(",");
    let reads = analysis.reads.iter();
    let reads =
        reads.map(|read| format!("{} {}/{}: {}", read.table, list(&read.shown), list(&read.steering), read.rows));
    reads.collect::<Vec<_>>().join("; ")
}

#[test]
fn selects_become_columns_and_row_filters() {
    for (sql, expected) in [
        ("SELECT * FROM user WHERE id = 7", "user bio,name/id: id = 7"),
        ("SELECT COUNT(*) FROM `Post`", "post /: TRUE"),
        ("SELECT title FROM post WHERE id = 1 OR author > 2", "post title/author,id: TRUE"),
        ("SELECT title t, id FROM post ORDER BY t", "post id/title: TRUE"),
        ("SELECT title FROM post ORDER BY 1", "post /title: TRUE"),
        ("SELECT DISTINCT title FROM post", "post /title: TRUE"),
        ("SELECT 1 FROM post WHERE id = 1 AND author = 2 || 1", "post /author,id: TRUE"),
        ("SELECT 1 FROM post WHERE id = 1 /*!999999 AND author = 2 */", "post /author,id: TRUE"),
        (r"SELECT 1 FROM post WHERE title = 'a\n'", "post /title: TRUE"),
        (
            "SELECT name FROM post p JOIN user u ON u.id = p.author WHERE p.author = '3'",
            "post /author: author = '3'; user name/id: id = 3",
        ),
        // The second member of the ENUM may be any text.
        (
            "SELECT 1 FROM post JOIN user ON name = status WHERE status = 2",
            "post /status: status = 2; user /name: TRUE",
        ),
        (
            "SELECT 1 FROM post p LEFT JOIN user u ON p.id = 1 AND name = 'a' WHERE bio IS NULL",
            "post /id: TRUE; user /bio,name: name = 'a'",
        ),
        (
            "SELECT title FROM post WHERE EXISTS (SELECT 1 FROM user WHERE id = author AND status = 'a')",
            "post title/author,id,status: TRUE; user /id: TRUE",
        ),
        ("SELECT title FROM post WHERE id = 1 UNION SELECT name FROM user", "post /id,title: id = 1; user /name: TRUE"),
        ("WITH user AS (SELECT id FROM post WHERE id = 2) SELECT * FROM user", "post /id: id = 2"),
        ("SELECT * FROM live WHERE t = 'x'", "post /status,title: TRUE"),
        ("UPDATE post SET title = 'a'", ""),
        ("SET sql_mode = (SELECT CONCAT(@@sql_mode, ',ANSI'))", ""),
    ] {
        let analysis = analyze(sql);
        assert_eq!(analysis.opaque, None, "{sql}");
        assert_eq!(describe(analysis), expected, "{sql}");
    }
}

/// The row filter of `SELECT 1 FROM post WHERE condition`, in full detail.
fn filter(condition: &str) -> String {
    let sql = format!("SELECT 1 FROM post WHERE {condition}");
    let analysis = analyzer().analyze_in(Detail { ranges: true, utf8: true }, "app", &sql, &[]);
    assert_eq!(analysis.opaque, None, "{sql}");
    analysis.reads[0].rows.to_string()
}

#[test]
fn no_operator_hides_an_or_that_follows_it() {
    for operand in [
        "BINARY title = 'a'",
        "title = BINARY 'a'",
        "NOT title",
        "!title",
        "-title",
        "~title",
        "title COLLATE binary = 'a'",
        "CAST(title AS BINARY) = CONVERT(title, BINARY(3))",
        "title IS NOT TRUE",
        "title IS NULL",
        "title NOT BETWEEN 1 AND 2",
        "title NOT IN (author)",
        "title NOT LIKE BINARY 'a' ESCAPE '!'",
        "title REGEXP BINARY 'a'",
        "title > NOW() - INTERVAL 1 DAY",
        "title DIV 2 MOD 3 % 4 * 5 / 6 + 7 << 1 >> 1 & 1 ^ 1 | 1 <=> 1",
        "1 MEMBER OF (title)",
        "title ->> '$.a' = ANY (SELECT 1)",
        "CASE WHEN title OR author THEN 1 END",
    ] {
        assert_eq!(filter(&format!("status = 'live' AND {operand} OR id = 1")), "id = 1 OR status = 'live'");
    }
}

#[test]
fn operators_that_bind_like_and_and_or_split_a_condition_as_the_server_does() {
    for (condition, expected) in [
        ("id = 1 && author = 2 OR id = 3", "id = 3 OR (author = 2 AND id = 1)"),
        ("id = 1 AND title XOR id = 3", "id IN (1, 3)"),
        ("id = 1 AND (author = 2 || title)", "id = 1"),
        ("id = 1 AND author = 2 || title", "TRUE"),
        ("id = 1 AND @n := author", "TRUE"),
        ("id = 1 AND title = 'a' \"1\"", "id = 1"),
    ] {
        assert_eq!(filter(condition), expected, "{condition}");
    }
}

#[test]
fn ranges_patterns_and_other_alphabets_narrow_in_full_detail_alone() {
    for (condition, expected) in [
        ("2 <= id AND id < 9", "id < 9 AND id >= 2"),
        ("title BETWEEN '0001' AND '000Z'", "title <= '000Z' AND title >= '0001'"),
        ("title BETWEEN 1 AND 'z'", "TRUE"),
        ("title LIKE BINARY '00010002%'", "title LIKE '00010002%'"),
        ("title = 'привет'", "title = 'привет'"),
    ] {
        assert_eq!(filter(condition), expected, "{condition}");
        assert!(analyze(&format!("SELECT 1 FROM post WHERE {condition}")).reads[0].rows.is_any(), "{condition}");
    }
}

#[test]
fn a_join_links_only_the_rows_that_it_can_leave_out() {
    let (both, user) = ("author=user.id; id=post.author", "; id=post.author");
    for (from, expected) in [
        ("post JOIN user ON user.id = author", both),
        ("post, user WHERE user.id = author AND name = 'a'", both),
        ("post LEFT JOIN user ON user.id = author", user),
        ("post JOIN user ON user.id = author OR name = 'a'", "; "),
        ("post JOIN user ON user.id = author + 1", "; "),
        ("post, user /*!999999 WHERE user.id = author */", "; "),
    ] {
        let links = analyzer().links("app", &format!("SELECT 1 FROM {from}"));
        let describe = |link: &Link| format!("{}={}.{}", link.column, link.table, link.equals);
        let each = links.iter().map(|links| links.iter().map(describe).collect::<String>());
        assert_eq!(Vec::from_iter(each).join("; "), expected, "{from}");
    }
}

#[test]
fn a_position_steers_by_its_own_column() {
    let analyzer = analyzer();
    for (sql, expected) in [
        ("SELECT id, title, author FROM post ORDER BY 2 LIMIT 1, 3", "post author,id/title: TRUE"),
        ("SELECT id, title, author FROM post ORDER BY 3 LIMIT 1, 3", "post id,title/author: TRUE"),
        ("SELECT id, title, author FROM post GROUP BY 1 ORDER BY status DESC, 3", "post title/author,id,status: TRUE"),
        ("SELECT id, title FROM post ORDER BY (2)", "post /id,title: TRUE"),
        ("SELECT title, u.*, status FROM post, user u ORDER BY 5", "post title/status: TRUE; user /bio,id,name: TRUE"),
    ] {
        assert_eq!(describe(analyzer.analyze("app", sql, &[])), expected, "{sql}");
    }
}

#[test]
fn only_set_names_proves_that_a_connection_speaks_utf8() {
    for (sql, expected) in [
        ("SET NAMES 'utf8mb4' COLLATE 'utf8mb4_bin'", Some(true)),
        ("SET sql_mode = 'ANSI', NAMES utf8", Some(true)),
        ("SET NAMES latin1", Some(false)),
        ("SET NAMES utf8, @@session.character_set_client = latin1", Some(false)),
        ("SET time_zone = '+00:00'", None),
    ] {
        assert_eq!(sets_utf8(sql), expected, "{sql}");
    }
}

#[test]
fn one_shape_takes_each_statements_own_values() {
    let analyzer = analyzer();
    for id in [1, 2] {
        let sql = format!("SELECT 1 FROM post WHERE status = ? AND id IN ({id}, 9)");
        let analysis = analyzer.analyze("app", &sql, &[Literal::Text(format!("s{id}"))]);
        assert_eq!(describe(analysis), format!("post /id,status: id IN ({id}, 9) AND status = 's{id}'"));
    }
}

#[test]
fn what_cannot_be_followed_says_so() {
    let chain = format!("SELECT 1 FROM post WHERE id = 1{}", " OR id = 1".repeat(5000));
    let nest = format!("SELECT {}1{}", "(".repeat(5000), ")".repeat(5000));
    for sql in [
        "CALL p()",
        "SET @a = price(1)",
        "SELECT price(id) FROM post",
        "SELECT 1 FROM other.post",
        "SELECT '",
        &chain,
        &nest,
    ] {
        let analysis = analyze(sql);
        assert!(analysis.opaque.is_some() && !analysis.repeatable, "{sql}");
    }
    assert_eq!(describe(analyze("SELECT ]] FROM user")), "user /bio,id,name: TRUE");
}

#[test]
fn the_longest_chain_that_is_parsed_fits_the_stack() {
    let analysis = analyze(&format!("SELECT 1 FROM post WHERE id = 1{}", " OR id = 1".repeat(195)));
    assert_eq!(describe(analysis), "post /id: id = 1");
    assert_eq!(analyze(&format!("SELECT 1{}", " + 1".repeat(590))).opaque, None);
}

#[test]
fn only_plain_selects_are_repeatable() {
    assert!(analyze("SELECT SQL_CALC_FOUND_ROWS LOWER(title) FROM post ORDER BY id LIMIT 0, 5").repeatable);
    for end in ["FOR UPDATE", "LOCK IN SHARE MODE", "ORDER BY RAND()", "WHERE id = @a", "INTO @a", "; SELECT 1"] {
        assert!(!analyze(&format!("SELECT id FROM post {end}")).repeatable, "{end}");
    }
}

#[test]
fn statements_that_change_a_session_are_told_apart() {
    for (sql, expected) in [
        ("USE `b`", Effect::Schema("b".into())),
        ("SET NAMES 'utf8mb4' COLLATE 'utf8mb4_bin'", Effect::Setting),
        ("SET sql_mode=(CONCAT(@@sql_mode, ',ANSI')), @@session.time_zone='+00:00'", Effect::Setting),
        ("SET autocommit=0", Effect::None),
        ("SET time_zone='+00:00', GLOBAL sql_mode=''", Effect::Private),
        ("SET NAMES utf8; DELETE FROM post", Effect::Private),
        ("SET @a = 1", Effect::Private),
        ("SELECT 1; USE b", Effect::Obscure),
        ("SET sql_mode = 'ANSI,PAD_CHAR_TO_FULL_LENGTH'", Effect::Obscure),
        ("CREATE TEMPORARY TABLE post (id INT)", Effect::Obscure),
    ] {
        assert_eq!(effect(sql), expected, "{sql}");
    }
}

#[test]
fn an_insertion_that_returns_its_own_row_reads_nothing() {
    let own = analyze("INSERT INTO `post` (`title`) VALUES (LOWER('a')), ('b') RETURNING `post`.`id`");
    assert_eq!((own.opaque, own.reads.len()), (None, 0));
    for sql in [
        "INSERT INTO post (id) VALUES (1) ON DUPLICATE KEY UPDATE id = id RETURNING title",
        "INSERT INTO post (id) VALUES (next_number()) RETURNING id",
        "INSERT INTO post (id) VALUES (1) RETURNING price_of(id)",
        "DELETE FROM post RETURNING id",
    ] {
        assert!(analyze(sql).opaque.is_some(), "{sql}");
    }
}

#[test]
fn asking_how_a_table_is_defined_reads_no_row_but_asking_for_its_size_may_read_any() {
    for (sql, is_opaque) in [
        (
            "SELECT column_name FROM information_schema.statistics WHERE table_schema = database() ORDER BY seq_in_index",
            false,
        ),
        ("SELECT table_name FROM (SELECT table_name, table_type FROM information_schema.tables) _subquery", false),
        ("SELECT TABLE_ROWS FROM information_schema.tables WHERE table_name = 'post'", true),
        ("SELECT * FROM information_schema.tables", true),
        ("SELECT id FROM information_schema.processlist", true),
    ] {
        let analysis = analyze(sql);
        assert_eq!(
            (analysis.opaque.is_some(), analysis.repeatable, analysis.reads.len()),
            (is_opaque, false, 0),
            "{sql}"
        );
    }
}
