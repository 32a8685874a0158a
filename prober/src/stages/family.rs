//! Which queries ask for the id of the row that the URL names? Equal numbers prove nothing, since two tables' ids
//! often run in step. So the row is given a new id, and its children are the columns that are then asked for that.

use std::collections::{BTreeMap, BTreeSet};

use mapping::Lookup;

use crate::{
    error::Result,
    harness::{Harness, mutation::Scope, scope::Scopes, tracer::Tracer},
    model::{
        key_value::KeyValueTable,
        pins::{self, Pin},
        profile::{Families, Family},
        sample::Sample,
        subject::Subject,
        values::Criterion,
    },
    staging::{
        layout::{Column, Table},
        sql::{ALL_ROWS, literal, quoted},
    },
};

/// A new id lies this far beyond the highest, where no other number in a query is likely to.
const BEYOND: u32 = 10_007;

/// The family of each subject that has one.
pub async fn run(
    harness: &mut Harness<'_>,
    tracer: &mut Tracer,
    scopes: &Scopes<'_>,
    subjects: &[&Subject<'_>],
) -> Result<Families> {
    let mut families = Families::new();
    for subject in subjects {
        for pin in pins::of_all(&subject.samples) {
            let Some(scope) = scopes.get(&pin.table) else { continue };
            if let Some(family) = family(harness, tracer, subject, &pin, scope).await? {
                families.insert(subject.id(), family);
                break;
            }
        }
    }
    Ok(families)
}

/// The family of the row that one pin names, if it has children.
async fn family(
    harness: &mut Harness<'_>,
    tracer: &mut Tracer,
    subject: &Subject<'_>,
    pin: &Pin,
    scope: &Scope<'_>,
) -> Result<Option<Family>> {
    let (table, layout) = (scope.table, harness.layout);
    // Outside a narrow scope, only an AUTO_INCREMENT id beyond the highest is taken back.
    let fits = |id: &&Column| id.is_integer() && id.name != pin.column && (scope.rows == ALL_ROWS || id.auto_increment);
    let Some(id) = table.primary_key().filter(fits).filter(|_| table.path.schema == layout.schemas.main) else {
        return Ok(None);
    };
    let parameter = format!("{}_{}", table.name, id.name).replace(|c: char| !c.is_ascii_alphanumeric(), "_");
    let ids = ids(harness, subject, pin, table, id).await?;
    if subject.route.parameters().any(|name| name == parameter) || BTreeSet::from_iter(ids.values()).len() < 2 {
        return Ok(None);
    }
    // The row's own table and key-value tables are left out. A page reads those for other rows too, such as a
    // picture's, once its row refers to one, and staging may have no such page.
    let is_child = |other: &Table| other.name != table.name && KeyValueTable::of(other).is_none();
    let mut children = BTreeSet::new();
    let plain = subject.probed.iter().filter(|sample| sample.variant.is_plain());
    for (sample, own) in plain.filter_map(|sample| Some((sample, ids.get(&sample.target)?))) {
        let followers = followers(harness, tracer, sample, scope, id, own).await?.into_iter();
        let followers = followers.filter(|each| layout.tables.get(&each.table).is_some_and(is_child));
        children.extend(followers.map(|each| Pin::new(each.table, each.column, &parameter)));
    }
    let lookup = Lookup { parameter, table: table.path.name.clone(), id: id.name.clone(), rows: pin.filter() };
    Ok((!children.is_empty()).then_some(Family { lookup, ids, children }))
}

/// The row's id, for each sample whose URL names just one row.
async fn ids(
    harness: &mut Harness<'_>,
    subject: &Subject<'_>,
    pin: &Pin,
    table: &Table,
    id: &Column,
) -> Result<BTreeMap<String, String>> {
    let mut ids = BTreeMap::new();
    for sample in &subject.samples {
        let Some(value) = pin.value(&sample.parameters) else { continue };
        let (path, column, value) = (&table.path, quoted(&pin.column), literal(&value));
        let found =
            harness.db().column(&format!("SELECT {} FROM {path} WHERE {column} = {value} LIMIT 2", id.sql)).await?;
        ids.extend(<[String; 1]>::try_from(found).ok().map(|[own]| (sample.target.clone(), own)));
    }
    Ok(ids)
}

/// Gives a page's row a new id, and returns the page's criteria with that id.
async fn followers(
    harness: &mut Harness<'_>,
    tracer: &mut Tracer,
    sample: &Sample,
    scope: &Scope<'_>,
    id: &Column,
    own: &str,
) -> Result<Vec<Criterion>> {
    let (path, id) = (&scope.table.path, &id.sql);
    let [new] = harness.db().row(&format!("SELECT CAST(MAX({id}) AS DECIMAL(21)) + {BEYOND} FROM {path}")).await?;
    let renumber = format!("UPDATE {path} SET {id} = {new} WHERE {} AND {id} = {own}", scope.rows);
    harness.mutate(&[&scope.mutation(renumber)]).await?;
    let made = tracer.criteria(harness, sample).await?;
    harness.undo().await?;
    Ok(made.into_iter().filter(|criterion| criterion.value == new).collect())
}
