//! The history in SQLite: in a file beside the logfile, or in memory.

use std::{
    fs,
    os::unix::fs::{MetadataExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

use rusqlite::{
    Connection, ErrorCode, OpenFlags, ToSql,
    types::{Assign, ValueRef},
};

use super::sql::{self, COLUMNS, Database, Fault, Place, Row, Value};
use crate::{application::ports::Cursor, domain::Entry};

/// The exclusive lock saves the shared-memory file. Without a sync at each commit, a power cut may take the last
/// entries, but damages nothing. What is deleted is overwritten, since output may be personal.
const SETTINGS: &str = "PRAGMA locking_mode = EXCLUSIVE; PRAGMA auto_vacuum = INCREMENTAL; PRAGMA journal_mode = WAL; \
    PRAGMA synchronous = NORMAL; PRAGMA secure_delete = ON; PRAGMA cache_size = -1536; PRAGMA temp_store = MEMORY; \
    PRAGMA journal_size_limit = 8388608";
/// What the history leaves free on the disk, beside twice the logfile's size.
const FREE_BYTES: i64 = 64 << 20;

pub struct Sqlite(Connection);

pub struct InMemory;

/// The file `<logfile>.history`.
pub struct BesideLogfile {
    logfile: PathBuf,
    /// Of the file that is open.
    inode: Option<u64>,
}

impl Sqlite {
    fn prepare(connection: Connection) -> Result<Box<dyn Database + Send>, Fault> {
        connection.execute_batch(SETTINGS)?;
        match connection.query_row("PRAGMA user_version", [], |row| row.get::<_, i64>(0))? {
            0 => connection.execute_batch(concat!("BEGIN;", include_str!("schema.sql"), "COMMIT"))?,
            1 => {}
            _ => return Err(Fault::Other("its file is from a newer ztick".into())),
        }
        Ok(Box::new(Self(connection)))
    }
}

impl Database for Sqlite {
    fn query(&mut self, statement: &str, parameters: &[Value<'_>]) -> Result<Vec<Row>, Fault> {
        let mut statement = self.0.prepare(statement)?;
        let columns = statement.column_count();
        let read =
            |row: &rusqlite::Row<'_>| (0..columns).map(|column| row.get_ref(column).map(owned)).collect();
        Ok(statement.query_map(rusqlite::params_from_iter(parameters), read)?.collect::<Result<_, _>>()?)
    }

    fn insert(&mut self, first: Cursor, entries: &[Entry]) -> Result<(), Fault> {
        let places = Vec::from_iter(COLUMNS.split(',').map(|_| "?")).join(", ");
        let mut insert = self.0.prepare(&format!("INSERT INTO history ({COLUMNS}) VALUES ({places})"))?;
        for (serial, entry) in (first..).zip(entries) {
            insert.execute(rusqlite::params_from_iter(&sql::values(serial, entry)))?;
        }
        Ok(())
    }

    fn begin(&mut self) -> Result<(), Fault> {
        Ok(self.0.execute_batch("BEGIN")?)
    }

    fn commit(&mut self) -> Result<(), Fault> {
        Ok(self.0.execute_batch("COMMIT")?)
    }

    fn used_bytes(&mut self) -> Result<Option<i64>, Fault> {
        let used = "SELECT (page_count - freelist_count) * page_size FROM pragma_page_count, pragma_freelist_count, pragma_page_size";
        Ok(Some(self.0.query_row(used, [], |row| row.get(0))?))
    }

    fn free_bytes(&mut self) -> Result<i64, Fault> {
        let free = "SELECT freelist_count * page_size FROM pragma_freelist_count, pragma_page_size";
        Ok(self.0.query_row(free, [], |row| row.get(0))?)
    }

    /// In steps, since cutting much off a file at once holds up every sync on its disk.
    fn shrink(&mut self) -> Result<(), Fault> {
        loop {
            // It frees one page for each row that is fetched.
            let mut step = self.0.prepare("PRAGMA incremental_vacuum(2048)")?;
            let freed_pages = step.query_map([], |_| Ok(()))?.collect::<Result<Vec<()>, _>>()?.len();
            drop(step);
            self.query("PRAGMA wal_checkpoint(TRUNCATE)", &[])?;
            if freed_pages == 0 {
                return Ok(());
            }
        }
    }
}

impl Place for InMemory {
    fn open(&mut self) -> Result<Box<dyn Database + Send>, Fault> {
        Sqlite::prepare(Connection::open_in_memory()?)
    }
}

impl BesideLogfile {
    pub fn new(logfile: &Path) -> Self {
        Self { logfile: logfile.into(), inode: None }
    }

    /// SQLite keeps the latest changes in a second file, with the suffix `-wal`.
    fn path(&self, suffix: &str) -> PathBuf {
        let mut path = self.logfile.clone().into_os_string();
        path.push(format!(".history{suffix}"));
        path.into()
    }
}

impl Place for BesideLogfile {
    fn open(&mut self) -> Result<Box<dyn Database + Send>, Fault> {
        // SQLite would take a path that starts with `file:` for a URI.
        let path = Path::new(".").join(self.path(""));
        let created = fs::OpenOptions::new()
            .append(true)
            .create(true)
            .mode(0o600)
            .open(&path)
            .and_then(|file| file.metadata());
        self.inode = Some(
            created.map_err(|error| Fault::Other(format!("{}: {error}", self.path("").display())))?.ino(),
        );
        Sqlite::prepare(Connection::open_with_flags(
            path,
            OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX,
        )?)
    }

    fn exists(&self) -> Result<bool, Fault> {
        Ok(self.path("").exists())
    }

    fn is_gone(&self) -> bool {
        fs::metadata(self.path("")).ok().map(|file| file.ino()) != self.inode
    }

    fn room_bytes(&self) -> i64 {
        let length = |path: &Path| fs::metadata(path).map_or(0, |file| file.len() as i64);
        let Ok(disk) = rustix::fs::statvfs(&self.logfile) else { return i64::MAX };
        let free = disk.f_bavail.saturating_mul(disk.f_frsize).min(1 << 60) as i64;
        let own = length(&self.path("")) + length(&self.path("-wal"));
        if disk.f_blocks == 0 { i64::MAX } else { own + free - 2 * length(&self.logfile) - FREE_BYTES }
    }

    fn delete(&mut self) {
        ["", "-wal"].into_iter().for_each(|suffix| drop(fs::remove_file(self.path(suffix))));
    }

    fn delete_damaged(&mut self) {
        [".damaged", ".damaged-wal"].into_iter().for_each(|suffix| drop(fs::remove_file(self.path(suffix))));
    }

    fn set_aside(&mut self) -> Option<PathBuf> {
        let aside = self.path(".damaged");
        _ = fs::rename(self.path("-wal"), self.path(".damaged-wal"));
        fs::rename(self.path(""), &aside).ok().map(|()| aside)
    }
}

impl ToSql for Value<'_> {
    fn to_sql(&self, place: Assign) -> rusqlite::Result<()> {
        match self {
            Self::Number(number) => number.to_sql(place),
            Self::Text(text) => text.to_sql(place),
            Self::Bytes(bytes) => bytes.to_sql(place),
        }
    }
}

impl From<rusqlite::Error> for Fault {
    fn from(error: rusqlite::Error) -> Self {
        match error.sqlite_error_code() {
            Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase) => Self::Damaged(error.to_string()),
            _ => Self::Other(error.to_string()),
        }
    }
}

fn owned(value: ValueRef<'_>) -> Value<'static> {
    match value {
        ValueRef::Integer(number) => number.into(),
        ValueRef::Text(text) => Value::Text(Some(String::from_utf8_lossy(text).into_owned().into())),
        ValueRef::Blob(bytes) => Value::Bytes(Some(bytes.to_vec().into())),
        ValueRef::Null | ValueRef::Real(_) => Value::Number(None),
    }
}
