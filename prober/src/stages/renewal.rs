//! Which cookies does a member get anew with each page, while the old value goes on working?

use std::collections::BTreeSet;

use crate::{
    error::Result,
    model::{
        masking::Masking,
        sample::{Sample, Survey},
    },
    noise::{self, Pair},
    visitor::{Page, Visitor},
};

/// How many pages the member opens before the old value is tried. Some applications accept the last but one.
const PAGES_BETWEEN: usize = 3;

/// `of_login` are the names of the cookies that the login left. This may end the member's session.
pub async fn run(survey: &Survey, member: &Visitor, of_login: &BTreeSet<String>) -> Result<BTreeSet<String>> {
    let renewed = |sample: &Sample| -> BTreeSet<String> {
        let new = sample.page.cookies.iter().filter(|cookie| cookie.is_new && of_login.contains(&cookie.name));
        new.map(|cookie| cookie.name.clone()).collect()
    };
    let samples = || survey.values().flatten();
    let is_personal = |sample: &Sample| {
        samples().any(|twin| twin.is_strangers() && twin.is_twin_of(sample) && !are_alike(&sample.page, &twin.page))
    };
    let renewing =
        || samples().filter(|sample| !sample.is_strangers() && sample.is_real() && !renewed(sample).is_empty());
    let Some(sample) = renewing().find(|sample| is_personal(sample)).or_else(|| renewing().next()) else {
        return Ok(BTreeSet::new());
    };
    let member = member.asking(&sample.variant);
    let (before, with_old_values) = (member.view(&sample.target).await?, member.twin());
    for _ in 0..PAGES_BETWEEN {
        member.view(&sample.target).await?;
    }
    let still_works = are_alike(&before, &with_old_values.view(&sample.target).await?);
    Ok(renewing().filter(|_| still_works).flat_map(renewed).collect())
}

/// Whether two pages differ only in noise and tokens.
fn are_alike(one: &Page, other: &Page) -> bool {
    noise::learn(&mut Masking::default(), [one, other], Pair::Revisit, None).is_ok()
}
