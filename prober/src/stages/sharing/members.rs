//! Whether a route's pages can be stored for visitors who have logged in.

use super::Terms;
use crate::{
    model::{
        cookies::Kind,
        fault::Fault,
        masking::Masking,
        sample::Sample,
        shareable::{STORED, check_schemas},
    },
    noise,
    visitor::SetCookie,
};

/// The members' samples that the server could store, and their masking, which extends the strangers'.
pub fn judge<'a>(all: &'a [Sample], mut masking: Masking, terms: &Terms) -> Result<(Vec<&'a Sample>, Masking), Fault> {
    let own = Vec::from_iter(all.iter().filter(|sample| !sample.is_strangers()));
    let real = Vec::from_iter(own.iter().copied().filter(|sample| sample.is_real()));
    if real.is_empty() {
        return Err(Fault::Status(own[0].page.status));
    }
    real.iter().try_for_each(|sample| check_cookies(sample, terms))?;
    check_schemas(&real, terms.layout)?;
    let is_stored = |sample: &&Sample| STORED.contains(&sample.page.status) && check_cookies(sample, terms).is_ok();
    let stored = Vec::from_iter(own.into_iter().filter(is_stored));
    noise::learn_all(&mut masking, &stored)?;
    match masking.tokens.first().filter(|_| !terms.shares_forms) {
        Some(place) => Err(Fault::MembersToken(place.name.clone())),
        None => Ok((stored, masking)),
    }
}

/// Whether every member was shown what a stranger is.
pub fn see_the_public_pages(all: &[Sample], public: &Masking) -> bool {
    let (strangers, members): (Vec<_>, Vec<_>) = all.iter().partition(|sample| sample.is_strangers());
    members.iter().all(|member| {
        let mut pages = [&member.page].into_iter().chain(&member.other_member);
        strangers.iter().find(|twin| twin.is_twin_of(member)).is_some_and(|twin| {
            match STORED.contains(&twin.page.status) {
                true => pages.all(|page| public.digest(page) == public.digest(&twin.page)),
                false => twin.page.status == member.page.status,
            }
        })
    })
}

/// Fails unless a stored page can do without each cookie that this one sets.
fn check_cookies(sample: &Sample, terms: &Terms) -> Result<(), Fault> {
    let follows_browsing =
        |cookie: &&SetCookie| matches!(terms.cookies.kind(&cookie.name), Some(Kind::Browsing | Kind::Dropped));
    let is_needed =
        |cookie: &&SetCookie| follows_browsing(cookie) || (cookie.is_new && !terms.renewed.contains(&cookie.name));
    match (sample.page.cookies.iter().find(is_needed), sample.page.cookies.first()) {
        (Some(cookie), _) => Err(Fault::SetsCookie(cookie.name.clone())),
        (None, Some(cookie)) if !terms.shares_forms => Err(Fault::Renews(cookie.name.clone())),
        _ => Ok(()),
    }
}
