//! The history's tables, on a connection of their own, so that they hold up no batch.

use tokio::runtime::Runtime;
use tokio_postgres::types::{ToSql, Type};

use super::{
    Database,
    connection::{Connection, Parameter},
    failure::Failure,
    lineage::Lineage,
    rows::{escape, unescape},
    schema,
    servers::find_primary,
};
use crate::{
    application::ports::Cursor,
    domain::Entry,
    infrastructure::history::sql::{self, COLUMNS, Fault, Place, Row, Value},
};

/// The statements are written for their indexes, whatever the planner believes of the table's size.
const PLANS: &str = "SET LOCAL enable_seqscan = off; SET LOCAL max_parallel_workers_per_gather = 0";

pub struct InSchema(pub Database);

struct Session {
    connection: Connection,
    runtime: Runtime,
}

type Owned = (Box<dyn ToSql + Sync>, Type);

impl InSchema {
    fn connect(&self) -> Result<Session, Fault> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let runtime = runtime.map_err(|error| Fault::Other(error.to_string()))?;
        let connection = runtime.block_on(find_primary(&self.0, &Lineage::default()))?.connection;
        Ok(Session { connection, runtime })
    }
}

impl Place for InSchema {
    fn open(&mut self) -> Result<Box<dyn sql::Database + Send>, Fault> {
        Ok(Box::new(self.connect()?))
    }

    /// A schema of an older release has no history.
    fn exists(&self) -> Result<bool, Fault> {
        let Session { connection, runtime } = self.connect()?;
        Ok(runtime.block_on(schema::version(&connection))? == schema::VERSION)
    }

    fn delete(&mut self) {
        let emptied = self
            .connect()
            .and_then(|session| session.run("TRUNCATE history, history_segments, history_state", &[]));
        if let Err(fault) = emptied {
            log::warn!("the history is off, but its old entries could not be deleted: {fault}");
        }
    }

    fn is_shared(&self) -> bool {
        true
    }
}

impl Session {
    fn run(&self, statement: &str, parameters: &[Owned]) -> Result<Vec<Row>, Fault> {
        let parameters: Vec<Parameter<'_>> =
            parameters.iter().map(|(value, kind)| (&**value, kind.clone())).collect();
        let rows = self.runtime.block_on(self.connection.query_with(PLANS, statement, &parameters))?;
        Ok(rows.iter().map(|row| (0..row.len()).map(|column| read(row, column)).collect()).collect())
    }
}

impl sql::Database for Session {
    fn query(&mut self, statement: &str, parameters: &[Value<'_>]) -> Result<Vec<Row>, Fault> {
        let single = |value: &Value<'_>| -> Owned {
            match value {
                Value::Number(number) => (Box::new(*number), Type::INT8),
                Value::Text(_) => (Box::new(text(value)), Type::TEXT),
                Value::Bytes(_) => (Box::new(value.bytes().map(Vec::from)), Type::BYTEA),
            }
        };
        self.run(statement, &Vec::from_iter(parameters.iter().map(single)))
    }

    fn insert(&mut self, first: Cursor, entries: &[Entry]) -> Result<(), Fault> {
        const ROWS_AT_ONCE: usize = 2048;
        for (first, entries) in (first..).step_by(ROWS_AT_ONCE).zip(entries.chunks(ROWS_AT_ONCE)) {
            let rows =
                Vec::from_iter((first..).zip(entries).map(|(serial, entry)| sql::values(serial, entry)));
            let array = |column: usize| -> Owned {
                let cells = rows.iter().map(|row| &row[column]);
                match rows[0][column] {
                    Value::Number(_) => {
                        (Box::new(Vec::from_iter(cells.map(Value::number))), Type::INT8_ARRAY)
                    }
                    Value::Text(_) => (Box::new(Vec::from_iter(cells.map(text))), Type::TEXT_ARRAY),
                    Value::Bytes(_) => (
                        Box::new(Vec::from_iter(cells.map(|cell| cell.bytes().map(Vec::from)))),
                        Type::BYTEA_ARRAY,
                    ),
                }
            };
            let arrays = Vec::from_iter((0..rows[0].len()).map(array));
            let places =
                Vec::from_iter((1..=arrays.len()).map(|number| format!("unnest(${number})"))).join(", ");
            self.run(&format!("INSERT INTO history ({COLUMNS}) SELECT {places}"), &arrays)?;
        }
        Ok(())
    }

    fn begin(&mut self) -> Result<(), Fault> {
        Ok(self.runtime.block_on(self.connection.begin_briefly(PLANS))?)
    }

    fn commit(&mut self) -> Result<(), Fault> {
        Ok(self.runtime.block_on(self.connection.commit())?)
    }
}

impl From<Failure> for Fault {
    fn from(failure: Failure) -> Self {
        Self::Other(failure.to_string())
    }
}

fn text(value: &Value<'_>) -> Option<String> {
    value.text().map(|text| escape(text).into_owned())
}

fn read(row: &tokio_postgres::Row, column: usize) -> Value<'static> {
    match *row.columns()[column].type_() {
        Type::TEXT => {
            Value::Text(row.get::<_, Option<&str>>(column).map(|text| unescape(text).into_owned().into()))
        }
        Type::BYTEA => Value::Bytes(row.get::<_, Option<Vec<u8>>>(column).map(Into::into)),
        _ => Value::Number(row.try_get(column).ok()),
    }
}
