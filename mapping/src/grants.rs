//! What an account may do, from `SHOW GRANTS`. `information_schema` leaves out what it may not see, with no error.

/// Privileges on whole schemas, by the schema's pattern (`*` for all).
type Privileges = Vec<(String, Vec<String>)>;

/// An account's privileges, with those of its roles in force.
#[derive(Default)]
pub struct Grants {
    granted: Privileges,
    /// MySQL's partial revokes, which take a schema out of a global grant.
    revoked: Privileges,
}

impl Grants {
    /// Reads the lines of `SHOW GRANTS`.
    pub fn parse(lines: &[String]) -> Self {
        let list = |verb: &str, end: &str| {
            let entry = |line: &String| {
                let (privileges, rest) = line.strip_prefix(verb)?.split_once(" ON ")?;
                let schema = rest.split_once(end)?.0.trim_matches(['`', '"']).replace("``", "`");
                Some((schema, privileges.split(", ").map(str::to_owned).collect()))
            };
            lines.iter().filter_map(entry).collect()
        };
        Self { granted: list("GRANT ", ".* TO "), revoked: list("REVOKE ", ".* FROM ") }
    }

    /// Whether the privilege is held on every table of `schema`; `*` asks for a global one.
    pub fn has(&self, privilege: &str, schema: &str) -> bool {
        let applies = |(pattern, privileges): &(String, Vec<String>)| {
            let covers = pattern == "*" || (schema != "*" && fits(schema, pattern));
            covers && privileges.iter().any(|held| held == privilege || held == "ALL PRIVILEGES")
        };
        self.granted.iter().any(applies) && !self.revoked.iter().any(applies)
    }

    /// Whether the schema's triggers and routines are listed, so that finding none means that there are none.
    pub fn show_code(&self, schema: &str) -> bool {
        ["SELECT", "TRIGGER", "EXECUTE"].iter().all(|privilege| self.has(privilege, schema))
    }
}

/// Whether a schema's name fits a grant's pattern, in which `%` and `_` are wildcards unless escaped.
fn fits(schema: &str, pattern: &str) -> bool {
    let (mut expression, mut characters) = (String::new(), pattern.chars());
    while let Some(character) = characters.next() {
        expression += &match character {
            '%' => ".*".into(),
            '_' => ".".into(),
            '\\' => regex::escape(&String::from_iter(characters.find(|escaped| *escaped != '\\'))),
            _ => regex::escape(&character.to_string()),
        };
    }
    regex::Regex::new(&format!("(?is)^{expression}$")).is_ok_and(|expression| expression.is_match(schema))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_grants_on_whole_schemas_count() {
        let lines = [
            "GRANT REPLICATION SLAVE ON *.* TO `u`@`%`",
            r"GRANT SELECT, SHOW VIEW ON `my\_shop`.* TO `u`@`%`",
            "GRANT ALL PRIVILEGES ON `site%`.* TO `u`@`%`",
            "GRANT SELECT ON `other`.`t` TO `u`@`%`",
        ];
        let grants = Grants::parse(&lines.map(String::from));
        assert!(grants.has("REPLICATION SLAVE", "*") && grants.has("SELECT", "my_shop") && grants.show_code("site2"));
        assert!(!grants.has("SELECT", "other") && !grants.has("SELECT", "*") && !grants.show_code("my_shop"));
    }

    #[test]
    fn a_wildcard_may_stand_anywhere_in_a_schemas_pattern() {
        let grants = Grants::parse(&[r"GRANT SELECT ON `%\_copy_`.* TO `u`@`%`".into()]);
        assert_eq!(["a_copy1", "a-copy1", "a_copy"].map(|schema| grants.has("SELECT", schema)), [true, false, false]);
    }

    #[test]
    fn a_partial_revoke_takes_a_schema_out_of_a_global_grant() {
        let lines = ["GRANT SELECT, TRIGGER ON *.* TO `u`@`%`", "REVOKE SELECT ON `shop`.* FROM `u`@`%`"];
        let grants = Grants::parse(&lines.map(String::from));
        assert!(!grants.has("SELECT", "shop") && grants.has("TRIGGER", "shop") && grants.has("SELECT", "blog"));
    }
}
