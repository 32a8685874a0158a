//! A set of names and patterns, quick enough to ask for each cookie of each request.

use foldhash::HashSet;
use mapping::text::is_like;

/// `*` in a member stands for any text.
#[derive(Default)]
pub struct Names {
    exact: HashSet<String>,
    /// Those with a `*`, by their first byte. The ones that start with it are under `*`.
    patterns: Vec<Vec<String>>,
}

impl<T: AsRef<str>> FromIterator<T> for Names {
    fn from_iter<I: IntoIterator<Item = T>>(members: I) -> Self {
        let mut names = Self { exact: HashSet::default(), patterns: vec![Vec::new(); 256] };
        for member in members.into_iter().map(|member| member.as_ref().to_owned()) {
            if member.contains('*') {
                names.patterns[usize::from(member.as_bytes()[0])].push(member);
            } else {
                names.exact.insert(member);
            }
        }
        names
    }
}

impl Names {
    pub fn contains(&self, name: &str) -> bool {
        let under = |first: u8| self.patterns.get(usize::from(first)).into_iter().flatten();
        let mut candidates = name.bytes().take(1).flat_map(under).chain(under(b'*'));
        self.exact.contains(name) || candidates.any(|pattern| is_like(name, pattern))
    }
}
