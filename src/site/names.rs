//! A set of names and patterns, quick enough to ask for each cookie of each request.

use foldhash::HashSet;
use mapping::text::is_like;

/// `*` in a member stands for any text.
#[derive(Default)]
pub struct Names {
    exact: HashSet<String>,
    /// What comes before the `*` of those that end in their only one, in order. None starts with another.
    prefixes: Vec<String>,
    patterns: Vec<String>,
}

impl<T: AsRef<str>> FromIterator<T> for Names {
    fn from_iter<I: IntoIterator<Item = T>>(members: I) -> Self {
        let mut names = Self::default();
        for member in members {
            match member.as_ref().split_once('*') {
                None => names.exact.extend([member.as_ref().to_owned()]),
                Some((prefix, "")) => names.prefixes.push(prefix.to_owned()),
                Some(_) => names.patterns.push(member.as_ref().to_owned()),
            }
        }
        names.prefixes.sort_unstable();
        names.prefixes.dedup_by(|longer, shorter| longer.starts_with(&**shorter));
        names
    }
}

impl Names {
    pub fn contains(&self, name: &str) -> bool {
        // Only the last prefix that sorts before a name can be its start.
        let before = || self.prefixes[..self.prefixes.partition_point(|prefix| prefix.bytes().le(name.bytes()))].last();
        self.exact.contains(name)
            || before().is_some_and(|prefix| name.starts_with(prefix))
            || self.patterns.iter().any(|pattern| is_like(name, pattern))
    }
}

#[test]
fn holds_just_the_names_that_some_member_fits() {
    let members = ["_ga", "_ga_*", "_g*", "_hj*", "_hjs*", "wp*_1", "*_id", "b*"];
    let names = ["", "_", "_g", "_ga", "_gz", "_hjz", "_hjs", "_i", "a", "a_id", "b", "c", "wp_2", "wp__1"];
    for count in 0..=members.len() {
        let set = Names::from_iter(&members[..count]);
        for name in names {
            assert_eq!(set.contains(name), members[..count].iter().any(|member| is_like(name, member)), "{name}");
        }
    }
}
