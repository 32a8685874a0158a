//! The ways in which a request can differ from the plain one.

use std::collections::BTreeMap;

use mapping::variation::Input;

/// One header or cookie, with its value. `None` leaves it out.
pub type Setting = (Input, Option<String>);

/// What sets a request apart from the plain request to the first host, which is the default.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Variant {
    /// A `--host` other than the first.
    pub host: Option<String>,
    pub settings: BTreeMap<Input, Option<String>>,
}

impl Variant {
    /// The plain request to a host.
    pub fn of_host(host: Option<String>) -> Self {
        Self { host, settings: BTreeMap::new() }
    }

    /// The same host, with these settings instead.
    pub fn with(&self, settings: &[Setting]) -> Self {
        Self { host: self.host.clone(), settings: settings.iter().cloned().collect() }
    }

    /// Whether it is the plain request, to whichever host.
    pub fn is_plain(&self) -> bool {
        self.settings.is_empty()
    }
}
