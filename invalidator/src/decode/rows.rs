//! Row events, and the table maps that say how to read them.

use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, LazyLock};

use mapping::{Change, Name, RowChange, Value, Widening};

use super::kind;
use super::transaction::Transaction;
use crate::column::{DeclaredType, Encoding};
use crate::schema::Schema;
use crate::wire::{Reader, bit};

static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);

/// Which of the many row events this is.
#[derive(Clone, Copy)]
pub struct Form {
    has_old: bool,
    has_new: bool,
    has_extra_data: bool,
    compressed: bool,
    partial_json: bool,
}

impl Form {
    pub fn of(kind: u8) -> Option<Self> {
        let partial_json = kind == kind::PARTIAL_UPDATE_ROWS;
        let kind = if partial_json { kind::ROWS[1] + 1 } else { kind };
        let family = kind::ROWS.iter().position(|first| (*first..first + 3).contains(&kind))?;
        let verb = kind - kind::ROWS[family];
        Some(Self {
            has_old: verb > 0,
            has_new: verb < 2,
            has_extra_data: family % 2 == 1,
            compressed: family > 1,
            partial_json,
        })
    }
}

/// A table as the row events of one transaction describe it.
pub struct TableMap {
    /// Its name, or `None` if it is one of the server's own tables.
    table: Option<Name>,
    layout: Result<Layout, Widening>,
}

struct Layout {
    names: Arc<[Name]>,
    columns: Vec<Column>,
}

struct Column {
    encoding: Encoding,
    declared: DeclaredType,
    /// The server may change its value without the row image showing that.
    automatic: bool,
}

/// One column of one row image.
#[derive(Clone, Copy, PartialEq)]
enum Cell<'a> {
    Absent,
    Null,
    Raw(&'a [u8]),
}

impl TableMap {
    /// `body` begins after the table's id.
    pub fn read(mut body: Reader, schema: &Schema) -> Option<Self> {
        let _flags = body.take(2)?;
        let mut name = || body.counted(1).zip(body.take(1)).map(|(name, _nul)| String::from_utf8_lossy(name));
        let (database, table) = (name()?, name()?);
        let table = schema.names.table(&database, &table);
        let layout = Layout::read(body, &table, schema);
        let is_system = schema.is_system(&database);
        Some(Self { table: (!is_system).then_some(table), layout })
    }

    /// `body` begins after the table's id.
    pub fn read_rows(&self, form: Form, body: Reader, transaction: &mut Transaction) {
        let Some(table) = &self.table else { return };
        let why = match &self.layout {
            Err(why) => *why,
            Ok(_) if form.partial_json => Widening::PARTIAL_JSON,
            Ok(layout) => match layout.read_rows(table, form, body, transaction) {
                Some(()) => return,
                None if transaction.is_full() => Widening::LARGE_TRANSACTION,
                None => Widening::UNREADABLE_ROW,
            },
        };
        transaction.add(Change::Table { table: table.clone(), columns: None, why });
    }
}

impl Layout {
    fn read(body: Reader, table: &Name, schema: &Schema) -> Result<Self, Widening> {
        let known = schema.tables.get(table);
        if let Some(why) = known.and_then(|known| known.opaque) {
            return Err(why);
        }
        let (encodings, logged_names) = describe(body).ok_or(Widening::UNREADABLE_TYPE)?;
        let names: Arc<[Name]> = match known {
            _ if logged_names.len() == encodings.len() => logged_names.into(),
            Some(known) if known.columns.len() == encodings.len() => known.columns.clone(),
            None if schema.offline => (1..=encodings.len()).map(|at| format!("@{at}").into()).collect(),
            // The table has hidden columns or has been altered since, so a column's place does not tell its name.
            _ => return Err(Widening::COLUMNS_DIFFER),
        };
        let column = |(at, (encoding, name)): (usize, (Encoding, &Name))| {
            let declared = known.and_then(|known| {
                let same_place = known.columns.get(at) == Some(name);
                let at = if same_place { at } else { known.columns.iter().position(|column| column == name)? };
                known.types.get(at).cloned()
            });
            let declared =
                declared.unwrap_or(if schema.offline { DeclaredType::Undeclared } else { DeclaredType::Opaque });
            let automatic =
                declared == DeclaredType::Opaque && known.is_some_and(|known| known.automatic.contains(name));
            Column { encoding, declared, automatic }
        };
        let columns = encodings.into_iter().zip(names.iter()).enumerate().map(column).collect();
        Ok(Self { names, columns })
    }

    fn read_rows(&self, table: &Name, form: Form, mut body: Reader, transaction: &mut Transaction) -> Option<()> {
        let _flags = body.take(2)?;
        if form.has_extra_data {
            let length = body.size(2)?.checked_sub(2)?;
            body.take(length)?;
        }
        let count =
            body.packed().filter(|count| *count == self.columns.len() as u64 && !transaction.is_full())? as usize;
        let mut bitmap = |wanted: bool| if wanted { body.take(count.div_ceil(8)).map(Some) } else { Some(None) };
        let (in_old, in_new) = (bitmap(form.has_old)?, bitmap(form.has_new)?);
        let inflated = if form.compressed { Some(super::compressed::inflate(body)?) } else { None };
        let mut body = inflated.as_deref().map_or(body, Reader);
        while !body.0.is_empty() {
            let before = body.0.len();
            let mut image = |present: Option<&[u8]>| present.map_or(Some(None), |p| self.image(p, &mut body).map(Some));
            let (old, new) = (image(in_old)?, image(in_new)?);
            if body.0.len() == before || transaction.is_full() {
                return None;
            }
            transaction.add_row(self.change(table, old, new), before - body.0.len());
        }
        Some(())
    }

    fn image<'a>(&self, present: &[u8], body: &mut Reader<'a>) -> Option<Vec<Cell<'a>>> {
        let count = (0..self.columns.len()).filter(|at| bit(present, *at)).count();
        let nulls = body.take(count.div_ceil(8))?;
        let mut is_null = (0..).map(|nth| bit(nulls, nth));
        let cell = |(at, column): (usize, &Column)| match bit(present, at) {
            false => Some(Cell::Absent),
            true if is_null.next()? => Some(Cell::Null),
            true => column.encoding.take(body).map(Cell::Raw),
        };
        self.columns.iter().enumerate().map(cell).collect()
    }

    /// Columns are compared as bytes, so a value that we cannot decode is still known to have changed or not.
    fn change<'a>(&self, table: &Name, old: Option<Vec<Cell<'a>>>, mut new: Option<Vec<Cell<'a>>>) -> RowChange {
        let mut changed = Vec::new();
        if let (Some(old), Some(new)) = (&old, &mut new) {
            for (((old, new), name), column) in old.iter().zip(new).zip(self.names.iter()).zip(&self.columns) {
                if *new == Cell::Absent {
                    *new = *old;
                }
                if old != new || column.automatic {
                    changed.push(name.clone());
                }
            }
        }
        let value = |(cell, column): (Cell, &Column)| match cell {
            Cell::Null if !column.automatic => Value::Null,
            Cell::Raw(raw) => column.declared.value(column.encoding, raw).unwrap_or(Value::Unknown),
            _ => Value::Unknown,
        };
        let values = |cells: &Vec<Cell>| cells.iter().copied().zip(&self.columns).map(value).collect::<Vec<_>>();
        let (before, after) = (old.as_ref().map(values), new.as_ref().map(values));
        let only = old.as_ref().zip(before.as_ref()).xor(new.as_ref().zip(after.as_ref()));
        let cells = only.into_iter().flat_map(|(cells, values)| cells.iter().zip(values).enumerate());
        let undecoded = cells.filter_map(|(at, pair)| match pair {
            (Cell::Raw(raw), Value::Unknown) => Some((at, HASHER.hash_one(raw))),
            _ => None,
        });
        let undecoded = undecoded.collect();
        RowChange { table: table.clone(), columns: self.names.clone(), old: before, new: after, changed, undecoded }
    }
}

/// Each column's encoding, and the names if `binlog_row_metadata = FULL` put them there.
fn describe(mut body: Reader) -> Option<(Vec<Encoding>, Vec<Name>)> {
    const COLUMN_NAMES: u64 = 4;
    let (types, mut metadata) = (body.packed_counted()?, Reader(body.packed_counted()?));
    let encodings = types.iter().map(|code| Encoding::read(*code, &mut metadata)).collect::<Option<_>>()?;
    let _nullable = body.take(types.len().div_ceil(8))?;
    let mut names = Vec::new();
    while let Some(field) = body.number(1) {
        let mut value = Reader(body.packed_counted()?);
        while field == COLUMN_NAMES && !value.0.is_empty() {
            names.push(String::from_utf8_lossy(value.packed_counted()?).to_lowercase().into());
        }
    }
    Some((encodings, names))
}
