//! Attribution on pooled connections, where the prober has seen each request keep to one.

use std::{collections::BTreeSet, sync::Arc};

use foldhash::HashMap;
use mapping::{Footprint, sql::Analyzer};

use super::event::{ConnectionId, Observed};

/// The kinds of read in its route's footprint that a fill's connection did not make.
#[derive(Default)]
pub struct Lack {
    /// Those that no connection made.
    pub unmade: BTreeSet<u32>,
    /// Those that another made, which may have been for this fill.
    pub elsewhere: BTreeSet<u32>,
}

/// The places of the statements that a fill made, if its footprint tells.
///
/// The fill's connection is one of those that asked for the row that its URL names. On each, the fill began no earlier
/// than with the last opener before that. `sent` are the statements in their order.
pub fn held(
    sent: &[(ConnectionId, &Arc<Observed>)],
    footprint: &Footprint,
    asks: impl Fn(&Observed) -> bool,
    analyzer: &Analyzer,
) -> Result<Vec<usize>, Lack> {
    let (mut openers, mut starts) = (HashMap::default(), HashMap::default());
    for (at, (connection, observed)) in sent.iter().enumerate() {
        if footprint.opener.is_some_and(|opener| opener == Footprint::outline(&observed.statement.query.sql)) {
            openers.insert(*connection, at);
        }
        if !starts.contains_key(connection) && asks(observed) {
            starts.insert(*connection, openers.get(connection).copied().unwrap_or(0));
        }
    }
    let lacking = |places: &[usize]| {
        let mut lacking = footprint.reads.clone();
        for at in places {
            sent[*at].1.analysis(analyzer).reads.iter().for_each(|read| _ = lacking.remove(&read.kind()));
        }
        lacking
    };
    let those = |is_kept: &dyn Fn(usize, &ConnectionId) -> bool| {
        Vec::from_iter((0..sent.len()).filter(|at| is_kept(*at, &sent[*at].0)))
    };
    if starts.is_empty() {
        return Err(Lack::default());
    }
    let own = those(&|at, connection| starts.get(connection).is_some_and(|start| at >= *start));
    if lacking(&own).is_empty() {
        return Ok(own);
    }
    let unmade = lacking(&those(&|_, _| true));
    Err(Lack { elsewhere: &lacking(&those(&|_, connection| starts.contains_key(connection))) - &unmade, unmade })
}
