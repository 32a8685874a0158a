//! The values that come with a statement: a prepared statement's parameters, and MySQL's query attributes.

use std::sync::Arc;

use invalidator::Reader;
use mysql_async::consts::{ColumnType, StmtExecuteParamFlags};

use crate::statement::Parameter;

/// A value's type, and whether it is unsigned.
type Type = (ColumnType, bool);

/// A statement that a connection has prepared.
pub struct Prepared {
    pub sql: Arc<[u8]>,
    /// How many parameters it has; unknown while the server's answer is on its way.
    pub count: Option<usize>,
    /// The type of each parameter. Clients send them only when they change.
    types: Vec<Type>,
    /// Some parameter came ahead in pieces, and is missing from the next execution.
    pub long_data: bool,
}

impl Prepared {
    pub fn new(sql: &[u8]) -> Self {
        Self { sql: sql.into(), count: None, types: Vec::new(), long_data: false }
    }

    /// Reads a COM_STMT_EXECUTE from after its statement id. What cannot be read is one unknown parameter.
    /// `attributes` is whether the connection has query attributes.
    pub fn parameters(&mut self, message: Reader, attributes: bool) -> Vec<Parameter> {
        let long_data = std::mem::take(&mut self.long_data);
        let parameters = self.read(message, attributes);
        if parameters.is_none() {
            self.types.clear();
        }
        parameters.filter(|_| !long_data).unwrap_or_else(|| vec![Parameter::Other])
    }

    fn read(&mut self, mut message: Reader, attributes: bool) -> Option<Vec<Parameter>> {
        // A client that executes without waiting has counted the marks itself.
        let count = self.count.or_else(|| mapping::sql::placeholders(&String::from_utf8_lossy(&self.sql)))?;
        message.take(5)?;
        if count == 0 {
            return Some(Vec::new());
        }
        // Attributes follow the parameters, in the same list.
        let sent = if attributes { message.packed()?.try_into().ok()? } else { count };
        let mut values = values(&mut message, sent, &mut self.types, attributes)?;
        values.truncate(count);
        message.0.is_empty().then_some(values)
    }
}

/// Steps over the attributes at the start of a COM_QUERY. Only a function that is not built in can read one.
pub fn skip_attributes(message: &mut Reader) -> Option<()> {
    let (count, _sets) = (message.packed()?.try_into().ok()?, message.packed().filter(|sets| *sets == 1)?);
    if count > 0 {
        values(message, count, &mut Vec::new(), true)?;
    }
    Some(())
}

/// Reads a list of values: which are NULL, their `types` if those are sent anew, and then the values themselves.
fn values(message: &mut Reader, count: usize, types: &mut Vec<Type>, named: bool) -> Option<Vec<Parameter>> {
    let nulls = message.take(count.div_ceil(8))?;
    if message.number(1)? == 1 {
        types.clear();
        for _ in 0..count {
            let (kind, flags) = (ColumnType::try_from(message.number(1)? as u8).ok()?, message.number(1)? as u8);
            types.push((kind, flags & StmtExecuteParamFlags::UNSIGNED.bits() != 0));
            if named {
                message.packed_counted()?;
            }
        }
    }
    let each = |at: usize| match nulls[at / 8] >> (at % 8) & 1 {
        1 => Some(Parameter::Null),
        _ => value(message, *types.get(at)?),
    };
    (0..count).map(each).collect()
}

/// The bytes that an integer of a column type takes in the binary protocol.
pub fn integer_width(kind: ColumnType) -> Option<usize> {
    match kind {
        ColumnType::MYSQL_TYPE_TINY => Some(1),
        ColumnType::MYSQL_TYPE_SHORT | ColumnType::MYSQL_TYPE_YEAR => Some(2),
        ColumnType::MYSQL_TYPE_LONG | ColumnType::MYSQL_TYPE_INT24 => Some(4),
        ColumnType::MYSQL_TYPE_LONGLONG => Some(8),
        _ => None,
    }
}

fn value(message: &mut Reader, (kind, unsigned): Type) -> Option<Parameter> {
    if let Some(width) = integer_width(kind) {
        let (bits, spare) = (message.number(width)?, 64 - 8 * width);
        let signed = (bits << spare).cast_signed() >> spare;
        return Some(if unsigned { Parameter::Unsigned(bits) } else { Parameter::Signed(signed) });
    }
    Some(match kind {
        ColumnType::MYSQL_TYPE_NULL => Parameter::Null,
        ColumnType::MYSQL_TYPE_FLOAT => Parameter::Float(message.number(4)? as u32),
        ColumnType::MYSQL_TYPE_DOUBLE => Parameter::Double(message.number(8)?),
        ColumnType::MYSQL_TYPE_DECIMAL | ColumnType::MYSQL_TYPE_NEWDECIMAL => {
            let whole = str::from_utf8(message.packed_counted()?).ok().and_then(|digits| digits.parse().ok());
            whole.map_or(Parameter::Other, Parameter::WholeDecimal)
        }
        ColumnType::MYSQL_TYPE_VARCHAR | ColumnType::MYSQL_TYPE_VAR_STRING | ColumnType::MYSQL_TYPE_STRING => {
            Parameter::Text(message.packed_counted()?.to_vec())
        }
        _ => message.packed_counted().map(|_| Parameter::Other)?,
    })
}
