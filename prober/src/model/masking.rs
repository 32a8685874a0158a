//! What is left out when two renders of a route's page are compared.

use mapping::Mask;

use crate::visitor::Page;

/// The noise and the tokens in one audience's pages of a route. A nonce that a page's own header names is always left
/// out.
#[derive(Clone, Default)]
pub struct Masking {
    pub masks: Vec<Mask>,
    pub tokens: Vec<TokenPlace>,
    /// The most seconds that a page stays right, if a mask hides a clock that visitors see.
    pub lifetime: Option<u64>,
    /// Whether that clock is anything but ages in English.
    pub has_other_clock: bool,
    pub order: Order,
}

/// Where a token stands.
#[derive(Clone, PartialEq)]
pub struct TokenPlace {
    /// Its first group is the token.
    pub expression: Mask,
    /// The name by which the page knows the token.
    pub name: String,
    /// Whether that is a form's field.
    pub is_field: bool,
}

/// How far a page's content is left to chance.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Order {
    #[default]
    Fixed,
    /// It has the same words in any order.
    Shuffled,
    /// It has other words each time, so that only its status and type can be compared.
    Drawn,
}

impl Masking {
    /// A page's body, without what is left out.
    pub fn body(&self, page: &Page) -> Vec<u8> {
        let mut body = without_nonces(page, &page.body);
        for TokenPlace { expression, .. } in &self.tokens {
            for token in Vec::from_iter(expression.groups(&body)).into_iter().rev() {
                body.drain(token);
            }
        }
        let body = mapping::masked(&body, &self.masks).into_owned();
        match self.order {
            Order::Fixed => body,
            Order::Shuffled => {
                let is_gap = |byte: &u8| byte.is_ascii() && !byte.is_ascii_alphanumeric();
                let mut words = Vec::from_iter(body.split(is_gap).filter(|word| !word.is_empty()));
                words.sort_unstable();
                words.join(&b' ')
            }
            Order::Drawn => Vec::new(),
        }
    }

    /// The headers that are part of a page, as `name: value`, without what is left out.
    pub fn lines(&self, page: &Page) -> Vec<Vec<u8>> {
        let counts = |name: &str| !self.is_random() || ["content-type", "content-language"].contains(&name);
        let lines = mapping::lines(page.headers().filter(|(name, _)| counts(name)));
        lines.iter().map(|line| mapping::masked(&without_nonces(page, line), &self.masks).into_owned()).collect()
    }

    /// What pages are compared by: the status, the headers and the body.
    pub fn digest(&self, page: &Page) -> [u8; 16] {
        let whole = [self.lines(page).join(&b'\n'), self.body(page)].join(&b"\n\n"[..]);
        mapping::digest(page.status, [], &whole, &[])
    }

    /// Whether two pages show the same, whatever their headers say.
    pub fn show_the_same(&self, one: &Page, other: &Page) -> bool {
        one.status == other.status && self.body(one) == self.body(other)
    }

    /// Whether the owner has said that the pages are in random order.
    pub fn is_random(&self) -> bool {
        self.order != Order::Fixed
    }

    /// Lets a page last no longer than this.
    pub fn shorten_life(&mut self, seconds: Option<u64>) {
        self.lifetime = self.lifetime.into_iter().chain(seconds).min();
    }
}

fn without_nonces(page: &Page, text: &[u8]) -> Vec<u8> {
    mapping::nonces(page.headers()).into_iter().fold(text.to_vec(), |mut text, nonce| {
        for start in Vec::from_iter(memchr::memmem::find_iter(&text, nonce)).into_iter().rev() {
            text.drain(start..start + nonce.len());
        }
        text
    })
}
