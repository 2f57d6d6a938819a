//! A disk with a cache, which fails in the ways that Linux and real devices do.

use std::{
    collections::BTreeMap,
    io,
    ops::Range,
    path::{Path, PathBuf},
    sync::Arc,
};

use fastrand::Rng;
use parking_lot::{Mutex, MutexGuard};

use crate::{
    infrastructure::logfile::disk::{Capacity, Disk, File, Identity},
    simulation::tally::count,
};

/// Far smaller than a real sector, so that even a short write can be torn in many ways.
const SECTOR_BYTES: usize = 32;

#[derive(Clone)]
pub struct SimulatedDisk(Arc<Mutex<State>>);

#[derive(Default)]
pub struct State {
    /// Of each operation.
    pub failure_chance: f64,
    /// One kind of operation that fails half the time.
    pub weakness: &'static str,
    /// What all files together may take.
    pub capacity_bytes: usize,
    /// Another program takes whatever is free.
    pub is_full: bool,
    /// The process dies when so many more operations have been done.
    pub dies_in: Option<u32>,
    pub is_dead: bool,
    rng: Rng,
    inodes: Vec<Inode>,
    names: Names,
    durable_names: Names,
    /// Each is atomic, but they may reach the disk in any order.
    name_changes: Vec<Vec<(PathBuf, Option<usize>)>>,
    /// The folder's last sync failed, so another succeeds without writing until a name changes.
    folder_seems_clean: bool,
}

type Names = BTreeMap<PathBuf, usize>;

#[derive(Default)]
struct Inode {
    cached: Vec<u8>,
    durable: Vec<u8>,
    unsynced: Vec<Change>,
    /// It has its space up to here, even beyond its end.
    reserved: usize,
}

enum Change {
    Write(usize, Vec<u8>),
    Truncate(usize),
}

struct Handle(SimulatedDisk, usize);

impl SimulatedDisk {
    pub fn new(rng: Rng, capacity_bytes: usize) -> Self {
        Self(Arc::new(Mutex::new(State { rng, capacity_bytes, ..State::default() })))
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock()
    }

    fn handle(&self, inode: usize) -> Arc<dyn File> {
        Arc::new(Handle(self.clone(), inode))
    }
}

impl State {
    pub fn put_durably(&mut self, path: &str, bytes: Vec<u8>) {
        self.names.insert(path.into(), self.inodes.len());
        self.durable_names = self.names.clone();
        self.inodes.push(Inode { cached: bytes.clone(), durable: bytes, ..Inode::default() });
    }

    pub fn contents(&self, path: &str) -> Option<&[u8]> {
        self.names.get(Path::new(path)).map(|inode| &*self.inodes[*inode].cached)
    }

    /// As an operator's `rm` or `truncate` would.
    pub fn destroy(&mut self, path: &str) {
        let Some(&inode) = self.names.get(Path::new(path)) else { return };
        if self.rng.bool() {
            self.change_names(vec![(path.into(), None)]);
        } else {
            self.change_file(inode, Change::Truncate(0));
        }
    }

    /// Readies the disk for the next process. After a loss of power, any part of what was not synced is gone.
    pub fn reboot(&mut self, lost_power: bool) {
        (self.is_dead, self.dies_in, self.folder_seems_clean) = (false, None, false);
        if !lost_power {
            return;
        }
        for change in std::mem::take(&mut self.name_changes) {
            if self.rng.bool() {
                change_names(&mut self.durable_names, &change);
            } else {
                count("change of names lost");
            }
        }
        self.names = self.durable_names.clone();
        for inode in &mut self.inodes {
            if !inode.unsynced.is_empty() {
                count("unsynced writes torn or lost");
            }
            inode.write_back_some(&mut self.rng);
            inode.cached = inode.durable.clone();
        }
    }

    fn free_bytes(&self) -> usize {
        let used: usize = self.names.values().map(|inode| self.inodes[*inode].taken_bytes()).sum();
        if self.is_full { 0 } else { self.capacity_bytes.saturating_sub(used) }
    }

    /// Begins an operation, and decides whether it fails.
    fn begin(&mut self, failure: &'static str) -> io::Result<()> {
        self.is_dead |= self.dies_in == Some(0);
        if self.is_dead {
            return Err(io::Error::other("the process is dead"));
        }
        self.dies_in = self.dies_in.map(|steps| steps - 1);
        if self.rng.f64() < if failure == self.weakness { 0.5 } else { self.failure_chance } {
            count(failure);
            return Err(io::Error::other(failure));
        }
        Ok(())
    }

    fn change_names(&mut self, change: Vec<(PathBuf, Option<usize>)>) {
        change_names(&mut self.names, &change);
        self.name_changes.push(change);
        self.folder_seems_clean = false;
    }

    fn change_file(&mut self, inode: usize, change: Change) {
        change.apply(&mut self.inodes[inode].cached);
        self.inodes[inode].unsynced.push(change);
    }
}

fn change_names(names: &mut Names, change: &[(PathBuf, Option<usize>)]) {
    for (path, inode) in change {
        match inode {
            Some(inode) => names.insert(path.clone(), *inode),
            None => names.remove(path),
        };
    }
}

impl Inode {
    fn taken_bytes(&self) -> usize {
        self.cached.len().max(self.reserved)
    }

    /// What is left out is forgotten: no later sync writes it, though reads still see it.
    fn write_back_some(&mut self, rng: &mut Rng) {
        let chance = [0.0, 0.5, 0.9, 1.0][rng.usize(..4)];
        for change in std::mem::take(&mut self.unsynced) {
            let pieces = match change {
                Change::Write(start, bytes) => (start..)
                    .step_by(SECTOR_BYTES)
                    .zip(bytes.chunks(SECTOR_BYTES))
                    .map(|(offset, piece)| Change::Write(offset, piece.to_vec()))
                    .collect(),
                truncate => vec![truncate],
            };
            pieces.iter().filter(|_| rng.f64() < chance).for_each(|piece| piece.apply(&mut self.durable));
        }
    }
}

impl Change {
    fn apply(&self, file: &mut Vec<u8>) {
        match self {
            Self::Truncate(length) => file.resize(*length, 0),
            Self::Write(offset, bytes) => {
                file.resize(file.len().max(offset + bytes.len()), 0);
                file[*offset..][..bytes.len()].copy_from_slice(bytes);
            }
        }
    }
}

impl Disk for SimulatedDisk {
    fn lock(&self, path: &Path) -> io::Result<Arc<dyn File>> {
        let mut state = self.state();
        state.begin("failed open")?;
        if !state.names.contains_key(path) {
            let inode = state.inodes.len();
            state.inodes.push(Inode::default());
            state.change_names(vec![(path.into(), Some(inode))]);
        }
        Ok(self.handle(state.names[path]))
    }

    fn open(&self, path: &Path) -> io::Result<Option<Arc<dyn File>>> {
        let mut state = self.state();
        state.begin("failed open")?;
        Ok(state.names.get(path).map(|inode| self.handle(*inode)))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut state = self.state();
        state.begin("failed rename")?;
        let inode = *state.names.get(from).ok_or(io::ErrorKind::NotFound)?;
        state.change_names(vec![(from.into(), None), (to.into(), Some(inode))]);
        Ok(())
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        let mut state = self.state();
        state.begin("failed removal")?;
        if state.names.contains_key(path) {
            state.change_names(vec![(path.into(), None)]);
        }
        Ok(())
    }

    fn sync_folder(&self, _path: &Path) -> io::Result<()> {
        let mut state = self.state();
        let result = state.begin("failed sync of the folder");
        state.folder_seems_clean |= result.is_err();
        if !state.folder_seems_clean {
            state.durable_names = state.names.clone();
            state.name_changes.clear();
        }
        result
    }

    fn create_folders(&self, _path: &Path) -> io::Result<()> {
        Ok(())
    }

    fn find(&self, path: &Path) -> io::Result<Option<(Identity, u64)>> {
        let state = self.state();
        Ok(state.names.get(path).map(|inode| ((0, *inode as u64), state.inodes[*inode].cached.len() as u64)))
    }
}

impl File for Handle {
    fn identity(&self) -> io::Result<Identity> {
        Ok((0, self.1 as u64))
    }

    fn capacity(&self) -> Option<Capacity> {
        let state = self.0.state();
        Some(Capacity {
            free_bytes: state.free_bytes() as u64,
            total_bytes: state.capacity_bytes as u64,
            own_bytes: state.inodes[self.1].taken_bytes() as u64,
        })
    }

    fn reserve(&self, bytes: Range<u64>) -> io::Result<()> {
        let state = &mut *self.0.state();
        if state.is_dead || bytes.end as usize > state.inodes[self.1].taken_bytes() + state.free_bytes() {
            return Err(io::ErrorKind::StorageFull.into());
        }
        state.inodes[self.1].reserved = state.inodes[self.1].reserved.max(bytes.end as usize);
        Ok(())
    }

    fn length(&self) -> io::Result<u64> {
        Ok(self.0.state().inodes[self.1].cached.len() as u64)
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let state = &mut *self.0.state();
        state.begin("failed read")?;
        let bytes = state.inodes[self.1].cached.get(offset as usize..).unwrap_or_default();
        let length = bytes.len().min(buffer.len());
        let length = if state.rng.u8(..8) == 0 { length.div_ceil(2) } else { length };
        buffer[..length].copy_from_slice(&bytes[..length]);
        Ok(length)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let (state, offset) = (&mut *self.0.state(), offset as usize);
        let was_dead = state.is_dead;
        let room = (state.inodes[self.1].taken_bytes() + state.free_bytes()).saturating_sub(offset);
        let (written, result) = match state.begin("short write") {
            Err(error) if was_dead => (0, Err(error)),
            Err(error) => (state.rng.usize(..=bytes.len().min(room)), Err(error)),
            Ok(()) if bytes.len() > room => {
                count("full disk");
                (room, Err(io::ErrorKind::StorageFull.into()))
            }
            Ok(()) => (bytes.len(), Ok(())),
        };
        if written > 0 {
            state.change_file(self.1, Change::Write(offset, bytes[..written].to_vec()));
        }
        result
    }

    fn truncate(&self, length: u64) -> io::Result<()> {
        let mut state = self.0.state();
        state.begin("failed truncation")?;
        state.change_file(self.1, Change::Truncate(length as usize));
        state.inodes[self.1].reserved = 0;
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let state = &mut *self.0.state();
        let result = state.begin("failed sync");
        let inode = &mut state.inodes[self.1];
        if result.is_ok() {
            inode.unsynced.drain(..).for_each(|change| change.apply(&mut inode.durable));
        } else if !state.is_dead {
            // Linux marks the pages clean, whether or not they were written.
            inode.write_back_some(&mut state.rng);
        }
        result
    }
}
