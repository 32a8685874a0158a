//! What all pages of a route have in common, on the live site too.

use mapping::Frame;

use crate::model::sample::{Sample, Trace};

/// The frame of the plain pages, and of each variant that is a whole document with another template. It leaves out what
/// came from staging's rows, such as a list beside every page, since the live site has other rows.
pub fn of(plain: &[&Sample], variants: &[Sample]) -> Frame {
    let mut pages = Vec::from_iter(plain.iter().copied().filter(|sample| sample.page.status == 200));
    let mut frame = common(&pages);
    for variant in variants.iter().filter(|variant| variant.is_real()) {
        if frame.misfit_of_variant(&variant.page.media_type(), &variant.page.body, true).is_some() {
            pages.push(variant);
            frame = common(&pages);
        }
    }
    frame
}

fn common(pages: &[&Sample]) -> Frame {
    let types = Vec::from_iter(pages.iter().map(|sample| sample.page.media_type()));
    let mut frame =
        Frame::of(types.iter().zip(pages).map(|(media_type, sample)| (media_type.as_str(), &sample.page.body[..])));
    let is_data = |mark: &str| {
        let is_text = !mark.starts_with(['<', '"']) && !mark.contains("=\"");
        let holds = |cell: &str| cell.contains(mark) || (is_text && 2 * cell.len() > mark.len() && mark.contains(cell));
        !mark.starts_with('<') && pages[0].trace.iter().flat_map(Trace::cells).any(holds)
    };
    frame.marks.retain(|mark| !is_data(mark));
    frame
}
