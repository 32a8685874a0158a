//! Learning what differs between renders with no write between them: noise, which gets a mask, and tokens, which get a
//! place. Anything else keeps a route from being stored.

pub mod clock;
mod excerpt;
mod judge;
mod masks;
mod places;
mod spot;
#[cfg(test)]
mod tests;
mod words;

use std::collections::HashSet;

use mapping::Mask;

use self::{
    judge::{Difference, Nature},
    spot::Source,
    words::words,
};
use crate::{
    model::{
        fault::Fault,
        masking::{Masking, Order},
        sample::{Sample, Trace},
    },
    visitor::Page,
};

const MOST_MASKS: usize = 64;
/// The most words in which two renders may differ.
const MOST_DIFFERENCES: usize = 512;

/// For whom two renders were made.
#[derive(Clone, Copy, PartialEq)]
pub enum Pair {
    /// One visitor, or two whom the application cannot tell apart.
    Alike,
    /// A new stranger, and the same one again with the cookies that they were given.
    Revisit,
    /// Two strangers, each of whom was given cookies. What differs for one visitor has been learnt already.
    Strangers,
    /// Two sessions of one account. Whatever differs is masked, since each session gets its own copy.
    Members,
}

/// Adds to a masking until all renders of each sample are alike.
pub fn learn_all(masking: &mut Masking, samples: &[&Sample]) -> Result<(), Fault> {
    for pair in [Pair::Alike, Pair::Revisit, Pair::Strangers, Pair::Members] {
        for sample in samples {
            let are_told_apart = sample.is_strangers() && !sample.page.cookies.is_empty();
            let others = match pair {
                Pair::Alike if !are_told_apart => &sample.again[..],
                Pair::Strangers if are_told_apart => &sample.again[..],
                Pair::Revisit => sample.revisit.as_slice(),
                Pair::Members => sample.other_member.as_slice(),
                _ => &[],
            };
            others.iter().try_for_each(|other| learn(masking, [&sample.page, other], pair, sample.trace.as_ref()))?;
        }
    }
    Ok(())
}

/// The masking of a route that is in random order. Its renders cannot be lined up, so only its tokens are looked for.
pub fn learn_random(samples: &[&Sample]) -> Result<Masking, Fault> {
    let pairs = || samples.iter().flat_map(|sample| sample.again.iter().map(move |again| (*sample, again)));
    let mut masking = Masking::default();
    for (sample, again) in pairs() {
        let [text, other] = [&sample.page, again].map(|page| lossy(masking.body(page)));
        let theirs = HashSet::<&str>::from_iter(words(&other).into_iter().map(|word| &other[word]));
        let is_data = |word: &str| sample.trace.iter().flat_map(Trace::cells).any(|cell| cell.contains(word));
        for span in words(&text).into_iter().filter(|span| !theirs.contains(&text[span.clone()])) {
            let difference = Difference::new(&text, span, "", source(&sample.page));
            if difference.is_named_token() && !is_data(difference.spellings.0) {
                add_token(&mut masking, &sample.page, &difference, &other)?;
            }
        }
    }
    masking.order = Order::Shuffled;
    if pairs().any(|(sample, again)| masking.digest(&sample.page) != masking.digest(again)) {
        masking.order = Order::Drawn;
    }
    Ok(masking)
}

/// Adds to a masking until two renders are alike. `trace` is that of the first.
pub fn learn(masking: &mut Masking, pages: [&Page; 2], pair: Pair, trace: Option<&Trace>) -> Result<(), Fault> {
    if pages[0].status != pages[1].status {
        return Err(Fault::Unsteady(format!("its status was {}, and then {}", pages[0].status, pages[1].status)));
    }
    let mut learner = Learner { masking: masking.clone(), pages, pair, trace };
    let [ours, theirs] = pages.map(|page| masking.lines(page).into_iter().map(lossy).collect::<Vec<_>>());
    let name = |line: &String| line.split(':').next().unwrap_or_default().to_owned();
    for (line, other) in ours.iter().zip(&theirs).filter(|(line, other)| line != other && name(line) == name(other)) {
        // A new session's first response often has other rules for caches than its later ones.
        if pair != Pair::Revisit || !["cache-control", "pragma"].contains(&&*name(line)) {
            learner.line_up([line, other], Source::Header)?;
        }
    }
    let mut bodies = pages.map(|page| masking.body(page));
    if bodies[0] != bodies[1]
        && let Some(lifetime) =
            clock::lifetime_by_ages(&bodies[0], &bodies[1]).filter(|_| !trace.is_some_and(|trace| trace.picks_rows))
    {
        learner.masking.masks.insert(0, Mask::try_from(clock::AGE.to_owned()).expect("a fixed expression"));
        learner.masking.shorten_life(Some(lifetime));
        bodies = pages.map(|page| learner.masking.body(page));
    }
    if bodies[0] != bodies[1] {
        let [text, other] = bodies.map(lossy);
        learner.line_up([&text, &other], source(pages[0]))?;
    }
    learner.check()?;
    *masking = learner.masking;
    Ok(())
}

struct Learner<'a> {
    masking: Masking,
    pages: [&'a Page; 2],
    pair: Pair,
    trace: Option<&'a Trace>,
}

impl Learner<'_> {
    /// Learns from the words in which two texts differ.
    fn line_up(&mut self, texts: [&str; 2], source: Source) -> Result<(), Fault> {
        let ([text, other], [ours, theirs], pages) = (texts, texts.map(words), self.pages);
        let unsteady = |from| Fault::Unsteady(excerpt::difference(pages, texts, from));
        let differs = |at: &usize| text[ours[*at].clone()] != other[theirs[*at].clone()];
        let differing = Vec::from_iter((0..ours.len().min(theirs.len())).filter(differs).take(MOST_DIFFERENCES + 1));
        let is_lined_up = ours.len() == theirs.len() && differing.len() <= MOST_DIFFERENCES;
        let mut judged = Vec::new();
        for at in differing {
            let difference = Difference::new(text, ours[at].clone(), &other[theirs[at].clone()], source);
            let nature = match difference.nature(self.pair, self.trace) {
                Nature::Token | Nature::Personal | Nature::Content if self.pair == Pair::Members => Nature::Noise,
                nature => nature,
            };
            match nature {
                Nature::Content => return Err(unsteady([ours[at].start, theirs[at].start])),
                Nature::Personal => return Err(Fault::Personalised(excerpt::before(pages[0], text, ours[at].start))),
                Nature::Token if is_lined_up => add_token(&mut self.masking, pages[0], &difference, other)?,
                Nature::Clock(reading) => {
                    self.masking.has_other_clock |= difference.lifetime(reading).is_some();
                    self.masking.shorten_life(difference.lifetime(reading));
                }
                Nature::Token | Nature::Noise => {}
            }
            judged.push((at, difference, nature));
        }
        if !is_lined_up {
            return Err(unsteady([0, 0]));
        }
        let start_of = |place: usize| [ours[judged[place].0].start, theirs[judged[place].0].start];
        let masks = masks::of(text, &ours, &judged).map_err(|place| unsteady(start_of(place)))?;
        self.masking.masks.extend(masks.iter().filter_map(|mask| Mask::try_from(mask.as_str().to_owned()).ok()));
        Ok(())
    }

    /// Fails unless the two renders are now alike.
    fn check(&self) -> Result<(), Fault> {
        let Self { masking, pages, .. } = self;
        let whole = |page: &Page| {
            let lines = if self.pair == Pair::Revisit { Vec::new() } else { masking.lines(page) };
            [lines.join(&b'\n'), masking.body(page)].join(&b'\n')
        };
        let wholes = pages.map(whole);
        if wholes[0] != wholes[1] {
            let [text, other] = wholes.map(lossy);
            Err(Fault::Unsteady(excerpt::difference(*pages, [&text, &other], [0, 0])))
        } else if masking.masks.len() > MOST_MASKS {
            Err(Fault::Unsteady(format!("it would take more than {MOST_MASKS} masks")))
        } else {
            Ok(())
        }
    }
}

fn add_token(masking: &mut Masking, page: &Page, token: &Difference, other: &str) -> Result<(), Fault> {
    let covers = |span: std::ops::Range<usize>| span.contains(&token.span.start);
    if masking.tokens.iter().any(|known| known.expression.groups(token.text.as_bytes()).any(covers)) {
        return Ok(());
    }
    let refused = |obstacle| Fault::Token { after: excerpt::before(page, token.text, token.span.start), obstacle };
    masking.tokens.push(places::of(token, other).map_err(refused)?);
    Ok(())
}

fn source(page: &Page) -> Source {
    let media_type = page.media_type();
    let has = |word| media_type.contains(word);
    match () {
        _ if has("json") || has("javascript") || page.body.starts_with(b"{") => Source::Script,
        _ if has("xml") && !has("html") => Source::Feed,
        _ => Source::Page,
    }
}

fn lossy(bytes: Vec<u8>) -> String {
    String::from_utf8_lossy(&bytes).into_owned()
}
