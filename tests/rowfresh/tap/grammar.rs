//! A grammar of SQL over the tables of the soundness tests, with every operator that MySQL has.

use rand::{rngs::StdRng, seq::IndexedRandom};

/// The columns of the tables `a` and `b`, which hold every kind of value that a filter compares.
pub const COLUMNS: &str = "id INT PRIMARY KEY, n INT, folded VARCHAR(9) COLLATE utf8mb4_general_ci,
    padded VARCHAR(9) COLLATE utf8mb4_bin, bytes VARBINARY(9), fixed CHAR(4) COLLATE utf8mb4_unicode_ci,
    kind ENUM('b', 'a', '1'), year YEAR, day DATE, moment DATETIME, price DECIMAL(12,2), KEY (kind), KEY (day)";

/// The modes that change how a condition is read.
pub const MODES: [&str; 4] = ["", "PIPES_AS_CONCAT", "HIGH_NOT_PRECEDENCE", "ANSI_QUOTES,IGNORE_SPACE"];

/// Each name's rules, separated by semicolons. A rule that is listed twice is chosen twice as often.
fn rules(name: &str) -> &'static str {
    match name {
        "query" => {
            "SELECT <column>, <column> FROM <join> WHERE <test>;SELECT x.* FROM <join> WHERE <test> AND <test>;\
             SELECT COUNT(*) FROM <join> WHERE <test> GROUP BY <column>;SELECT DISTINCT <column> FROM <join>;\
             SELECT x.id AS k FROM <join> WHERE <test> ORDER BY <column>, k LIMIT 2;\
             SELECT x.id AS used, <column>, <column> FROM <join> ORDER BY <place>, 1 LIMIT 2;\
             SELECT x.id AS used, y.*, x.n FROM <join> WHERE <test> ORDER BY <place> DESC, 1 LIMIT 2;\
             SELECT x.id FROM a x WHERE x.<name> = <value> AND <not> EXISTS (SELECT 1 FROM b y WHERE <test>);\
             SELECT id FROM a WHERE <name> <not> IN (SELECT <name> FROM b WHERE <name> = <value>);\
             SELECT id FROM a WHERE <name> = <value> UNION SELECT n FROM b WHERE <name> <> <value>;\
             WITH y AS (SELECT * FROM b WHERE <name> = <value>) SELECT <column> FROM a x, y WHERE <test>;\
             SELECT x.id FROM a x <side> JOIN b y USING (n) WHERE n = <value>;SELECT * FROM v WHERE n = <value>;\
             SELECT * FROM a WHERE <name> <not> IN (<value>, <value>)"
        }
        "join" => {
            "a x <side> JOIN b y ON <link>;a x <side> JOIN a y ON <link> AND <test>;a x, b y;\
             b z JOIN a x <side> JOIN b y ON <test>"
        }
        "side" => ";LEFT;RIGHT",
        "link" => "x.<name> = y.<name>",
        "place" => "2;3;(2);+3",
        "test" => {
            "<simple>;<simple>;<simple>;<link>;<odd>;(<test> OR <test>);<test> <logic> <test>;<test> <logic> <test>"
        }
        // The shape in which an operator that takes in too much hides an OR.
        "trap" => "<simple> <logic> <odd> <logic> <simple>;<simple> AND <odd> OR <simple>;(<trap>) AND <simple>",
        "logic" => "AND;AND;AND;OR;OR;XOR;&&;||;AND NOT;OR NOT",
        "simple" => {
            "<column> = <value>;<column> = <value>;<value> = <column>;<column> <> <value>;<column> IS <not> NULL;\
             <column> <not> IN (<value>, <value>);<column> <order> <value>;<value> <order> <column>;\
             <column> <not> BETWEEN <value> AND <value>;<column> <not> LIKE <binary> <pattern>"
        }
        "odd" => {
            "<prefix> <simple>;<prefix> <operand>;<operand> <compare> <operand>;<simple> <compare> <operand>;\
             <operand> <compare> <simple>;<simple> IS <not> <truth>;<operand> <not> BETWEEN <operand> AND <simple>;\
             <operand> <not> <match> <binary> <operand>;<operand> LIKE <pattern> ESCAPE '!';<simple> <not> IN (0);\
             <operand> MEMBER OF ('[1, 2]');<operand> = ANY (SELECT 1);<operand> SOUNDS LIKE <operand>;\
             @v := <simple>;<column> = <value> COLLATE utf8mb4_bin;<column> = 'a' \"1\";<column> = TRUE"
        }
        "operand" => {
            "<column>;<column>;<value>;<value>;<prefix> <operand>;<column> <arithmetic> <operand>;(<simple>);\
             <column> + INTERVAL <operand> DAY;INTERVAL 1 DAY + <column>;<column> COLLATE utf8mb4_general_ci;\
             CASE WHEN <simple> OR <simple> THEN 1 END;CAST(<column> AS BINARY);_utf8mb4 'a'"
        }
        "prefix" => "BINARY;BINARY;NOT;!;-;+;~",
        "arithmetic" => "+;-;*;/;%;DIV;MOD;&;|;^;<<;>>;||",
        "compare" => "=;<>;!=;<=>;<order>",
        "order" => "< ;<=;>;>=",
        "match" => "LIKE;REGEXP;RLIKE",
        "truth" => "TRUE;FALSE;UNKNOWN;NULL",
        "binary" => ";;BINARY",
        "not" => ";NOT",
        // What an `[[ignore]]` rule can say.
        "filter" => {
            "<name> = <constant>;<name> <not> IN (<constant>, <constant>);<name> <order> <constant>;\
             <name> <not> LIKE <pattern>;<name> <not> LIKE <pattern>;<name> <not> BETWEEN <text> AND <text>;\
             <name> <not> BETWEEN <number> AND <number>;<filter> AND <filter>;(<filter> OR <filter>)"
        }
        "column" => "x.<name>;y.<name>",
        "name" => "id;n;n;folded;folded;padded;bytes;fixed;kind;kind;year;day;moment;price",
        "value" => "<constant>;<constant>;<constant>;<constant>;<constant>;<constant>;<constant>;<constant>;NULL;2.0",
        "constant" => "<number>;<number>;<text>;<text>;<text>;<date>",
        "number" => "0;1;2;2;7;2001",
        "text" => "'1';'2';'07';'7abc';'2e0';'a';'A';'a ';'b';'';'ab';'aB';'a_b';'a-';'á';'ß';'ss';'ёж';'ЕЖ';'éa'",
        "date" => {
            "'2020-01-02';'2020-01-02';'2020-01-03';'2020-01-02 00:00:00';'2020-01-02 10:00:00';'20-1-2';20200102;\
             '2020-02-31';'2020-01-02 09:59:59.5'"
        }
        "pattern" => r"'a%';'A%';'a';'%b';'a_';'_';'%';'2%';'a\_%';'á%';'е%';'%s';'7%c';'e_'",
        "table" => "a;b",
        _ => unreachable!("{name}"),
    }
}

/// Expands each `<name>` to one of its rules.
pub fn generate(template: &str, random: &mut StdRng) -> String {
    let is_name = |at: &usize| template[at + 1..].starts_with(|c: char| c.is_ascii_lowercase());
    let Some(start) = template.match_indices('<').map(|(at, _)| at).find(is_name) else { return template.to_owned() };
    let (name, after) = template[start + 1..].split_once('>').unwrap();
    let rule = *Vec::from_iter(rules(name).split(';')).choose(random).unwrap();
    format!("{}{}{}", &template[..start], generate(rule, random), generate(after, random))
}
