//! Which segments vary among URLs that are otherwise alike. The paths are compared a depth at a time, from the left,
//! and only with those that have followed the same route so far.

use std::{
    collections::{HashMap, HashSet},
    hash::Hash,
};

use super::segment::{Pair, Role, Segment, Shape};

/// How many different words make a parameter where the evidence is good, and where it is weak.
const FEW: usize = 2;
const MANY: usize = 4;

/// The role of each segment of each URL.
pub fn roles(shapes: &[Shape]) -> Vec<Vec<Role>> {
    let mut roles =
        Vec::from_iter(shapes.iter().map(|shape| Vec::from_iter(shape.segments.iter().map(Segment::plain_role))));
    let mut branches = vec![(0, Vec::from_iter(0..shapes.len()))];
    while let Some((depth, urls)) = branches.pop() {
        let words = urls.iter().filter_map(|&url| Word::at(depth, url, &shapes[url], &roles[url]));
        for (url, role) in parameters(words.collect()) {
            roles[url][depth] = role;
        }
        let longer = urls.into_iter().filter(|url| depth + 1 < shapes[*url].segments.len());
        let by_route = grouped(longer, |&url| {
            let role = roles[url][depth];
            Some((role, (role == Role::Fixed).then_some(shapes[url].segments[depth])))
        });
        branches.extend(by_route.into_values().filter(|urls| urls.len() > 1).map(|urls| (depth + 1, urls)));
    }
    roles
}

/// A segment that may be data, in its URL.
#[derive(Clone, Copy)]
struct Word<'a> {
    url: usize,
    shape: &'a Shape<'a>,
    depth: usize,
    /// Whether the segment before it is a slug or a numbered title.
    follows_text_parameter: bool,
}

/// All that follows a word in its URL.
#[derive(PartialEq, Eq, Hash)]
struct Rest<'a> {
    extension: &'static str,
    /// `None` stands for any word.
    segments: Vec<Option<Segment<'a>>>,
    query: &'a [Pair<'a>],
}

impl<'a> Word<'a> {
    fn at(depth: usize, url: usize, shape: &'a Shape<'a>, roles: &[Role]) -> Option<Self> {
        let before = roles[depth.checked_sub(1)?];
        let follows_text_parameter = matches!(before, Role::Slug { .. } | Role::NumberedTitle { .. });
        shape.segments[depth].may_be_data().then_some(Self { url, shape, depth, follows_text_parameter })
    }

    fn segment(&self) -> Segment<'a> {
        self.shape.segments[self.depth]
    }

    /// With `any_last`, URLs that differ only in their last word have the same rest.
    fn rest(&self, any_last: bool) -> Rest<'a> {
        let last = self.shape.last();
        let after = self.shape.segments.iter().enumerate().skip(self.depth + 1);
        let segments =
            after.map(|(at, segment)| (!(any_last && at == last && segment.may_be_data())).then_some(*segment));
        Rest { extension: self.segment().extension(), segments: segments.collect(), query: &self.shape.query }
    }

    /// How many words with the same rest make this one a parameter. The evidence is good for a path's last segment, and
    /// for one between two words, as in `/author/ann/feed/`. It is weak in `/blog/tag/7` and `/blog/author/7`.
    fn enough(&self, rest: &Rest) -> usize {
        let word_follows = matches!(rest.segments.first(), Some(Some(Segment::Word { .. })));
        if self.depth == self.shape.last() || (word_follows && self.depth > 1) { FEW } else { MANY }
    }
}

/// Of the words at one place of one route, those that are parameters: each one's URL and role.
fn parameters(mut words: Vec<Word>) -> HashMap<usize, Role> {
    let fixed = recurring(&words);
    words.retain(|word| !fixed.contains(&word.segment()));
    let mut found = numbered_titles(&words);
    let slug = |word: Word| (word.url, Role::Slug { extension: word.segment().extension() });
    for any_last in [false, true] {
        let undecided = words.iter().copied().filter(|word| !found.contains_key(&word.url));
        let alike = grouped(undecided, |word| Some(word.rest(any_last)));
        let varying = alike.into_iter().filter(|(rest, words)| different(words) >= words[0].enough(rest));
        found.extend(varying.flat_map(|(_, words)| words).map(slug));
    }
    // Words that other URLs have shown to be slugs need less evidence: `/p/a` and `/p/b` vouch for `/p/a/7` and `/p/b/7`.
    let is_slug = |word: &&Word| matches!(found.get(&word.url), Some(Role::Slug { .. }));
    let slugs: HashSet<_> = words.iter().filter(is_slug).map(Word::segment).collect();
    let vouched = words.iter().copied().filter(|word| slugs.contains(&word.segment()));
    let alike = grouped(vouched, |word| Some(word.rest(true)));
    found.extend(alike.into_values().filter(|words| different(words) >= FEW).flatten().map(slug));
    found
}

/// The words that come directly after several values of a slug, as `issues` does in `/projects/{slug}/issues`.
fn recurring<'a>(words: &[Word<'a>]) -> HashSet<Segment<'a>> {
    let same = grouped(words.iter().filter(|word| word.follows_text_parameter), |word| Some(word.segment()));
    let before = |word: &Word<'a>| word.shape.segments[word.depth - 1];
    let recurs = |uses: &[&Word<'a>]| uses.iter().any(|word| before(word) != before(uses[0]));
    same.into_iter().filter(|(_, uses)| recurs(uses)).map(|(segment, _)| segment).collect()
}

/// The words that are a title with an id. Slugs hold numbers by chance too (`top-10`, `part-2`), so most words at the
/// place must have the same form, with numbers and titles that differ.
fn numbered_titles(words: &[Word]) -> HashMap<usize, Role> {
    let (all, mut found) = (different(words), HashMap::new());
    for (role, fitting) in grouped(words.iter().copied(), |word| Some(word.segment().numbered_title()?.role)) {
        let parts = fitting.iter().filter_map(|word| word.segment().numbered_title());
        let (titles, numbers): (HashSet<_>, HashSet<_>) = parts.map(|found| (found.title, found.number)).unzip();
        let count = different(&fitting);
        let is_common = match role {
            Role::NumberedTitle { separator: '_', .. } => count >= FEW && 2 * count >= all,
            _ => count >= MANY && 5 * count >= 4 * all,
        };
        if is_common && 2 * titles.len() > count && 10 * numbers.len() >= 9 * count {
            found.extend(fitting.iter().map(|word| (word.url, role)));
        }
    }
    found
}

fn different(words: &[Word]) -> usize {
    words.iter().map(Word::segment).collect::<HashSet<_>>().len()
}

/// Sorts items by a key, and leaves out those that have none.
fn grouped<T, K: Eq + Hash>(items: impl Iterator<Item = T>, key: impl Fn(&T) -> Option<K>) -> HashMap<K, Vec<T>> {
    let mut groups = HashMap::<_, Vec<_>>::new();
    for item in items {
        if let Some(key) = key(&item) {
            groups.entry(key).or_default().push(item);
        }
    }
    groups
}
