//! Byte strings side by side, with no gaps: one shelf for each of a fixed set of lengths.
//!
//! The last string of a shelf fills the place of one that is taken out. So memory follows what is held, in whatever
//! order jobs leave, and the pages that one length gives up serve any other.

/// The bytes before each packed detail, which name its job and its lane.
pub const TAG_BYTES: usize = 8;
/// The longest string. A longer one wastes little in an allocation of its own.
pub const MOST_SHELVED_BYTES: usize = 8 << 10;
pub const SHELVES: u8 = shelf_for(MOST_SHELVED_BYTES) + 1;
const PAGE_BYTES: usize = 64 << 10;
/// Lengths rise by `GRAIN_BYTES` at first, and later in this many steps for each doubling.
const STEPS: usize = 16;
const GRAIN_BYTES: usize = 4;

#[derive(Clone, Copy)]
pub struct Spot {
    pub shelf: u8,
    pub at: u32,
}

pub struct Shelves(Vec<Shelf>);

struct Shelf {
    entry_bytes: usize,
    page_entries: u32,
    entries: u32,
    pages: Vec<Vec<u8>>,
}

/// The memory that a string of this length takes, with its share of the end of its page.
pub fn shelved_bytes(bytes: usize) -> usize {
    PAGE_BYTES / (PAGE_BYTES / entry_bytes(shelf_for(bytes)))
}

impl Default for Shelves {
    fn default() -> Self {
        let shelf = |entry_bytes| Shelf {
            entry_bytes,
            page_entries: (PAGE_BYTES / entry_bytes) as u32,
            entries: 0,
            pages: Vec::new(),
        };
        Self((0..SHELVES).map(entry_bytes).map(shelf).collect())
    }
}

impl Shelves {
    /// Stores a string of 1 to `MOST_SHELVED_BYTES` bytes.
    pub fn put(&mut self, bytes: &[u8]) -> Spot {
        let number = shelf_for(bytes.len());
        let shelf = &mut self.0[usize::from(number)];
        let (page, start) = shelf.locate(shelf.entries);
        if page == shelf.pages.len() {
            shelf.pages.push(Vec::with_capacity(if page == 0 { 0 } else { PAGE_BYTES }));
        }
        let (page, end) = (&mut shelf.pages[page], start + shelf.entry_bytes);
        // A first page grows, so that a few strings of many lengths take little.
        page.reserve_exact(end.next_power_of_two() - start);
        page.extend_from_slice(bytes);
        page.resize(end, 0);
        shelf.entries += 1;
        Spot { shelf: number, at: shelf.entries - 1 }
    }

    /// Zeros may follow the string.
    pub fn get(&self, spot: Spot) -> &[u8] {
        let shelf = &self.0[usize::from(spot.shelf)];
        let (page, start) = shelf.locate(spot.at);
        &shelf.pages[page][start..][..shelf.entry_bytes]
    }

    pub fn get_mut(&mut self, spot: Spot) -> &mut [u8] {
        let shelf = &mut self.0[usize::from(spot.shelf)];
        let (page, start) = shelf.locate(spot.at);
        &mut shelf.pages[page][start..][..shelf.entry_bytes]
    }

    /// Returns whether another string has moved to its spot.
    pub fn remove(&mut self, spot: Spot) -> bool {
        let shelf = &mut self.0[usize::from(spot.shelf)];
        shelf.entries -= 1;
        let ((page, start), (last_page, last)) = (shelf.locate(spot.at), shelf.locate(shelf.entries));
        match shelf.pages.get_disjoint_mut([page, last_page]) {
            Ok([to, from]) => to[start..][..shelf.entry_bytes].copy_from_slice(&from[last..]),
            Err(_) => shelf.pages[page].copy_within(last.., start),
        }
        shelf.pages[last_page].truncate(last);
        if last == 0 {
            shelf.pages.pop();
        }
        spot.at < shelf.entries
    }

    /// In no order.
    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        self.0.iter().flat_map(|shelf| shelf.pages.iter().flat_map(|page| page.chunks(shelf.entry_bytes)))
    }
}

impl Shelf {
    /// The page of an entry, and where it starts there.
    fn locate(&self, at: u32) -> (usize, usize) {
        ((at / self.page_entries) as usize, (at % self.page_entries) as usize * self.entry_bytes)
    }
}

const fn shelf_for(bytes: usize) -> u8 {
    let grains = (bytes - 1) / GRAIN_BYTES;
    let doublings = ((grains / STEPS) | 1).ilog2() as usize;
    (doublings * STEPS + (grains >> doublings)) as u8
}

fn entry_bytes(shelf: u8) -> usize {
    let doublings = (usize::from(shelf) / STEPS).saturating_sub(1);
    ((usize::from(shelf) - doublings * STEPS + 1) << doublings) * GRAIN_BYTES
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_length_goes_on_the_first_shelf_that_it_fits_and_wastes_little() {
        for bytes in 1..=MOST_SHELVED_BYTES {
            let shelf = shelf_for(bytes);
            assert!(entry_bytes(shelf) >= bytes && (shelf == 0 || entry_bytes(shelf - 1) < bytes), "{bytes}");
            assert!(shelved_bytes(bytes) < bytes + bytes / 6 + GRAIN_BYTES, "{bytes}");
        }
    }
}
