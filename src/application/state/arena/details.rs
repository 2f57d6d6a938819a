//! The jobs' details: packed on shelves, or as they are if they are large.

use std::borrow::Cow;

use crate::{
    application::state::packing::{self, MOST_SHELVED_BYTES, SHELVES, Shared, Shelves, Spot, TAG_BYTES},
    domain::{Detail, Rhythm},
};

/// The shelf in the spot of a detail that is not packed.
const LARGE: u8 = SHELVES;

/// Kept before each detail.
#[derive(Clone, Copy)]
pub struct Tag {
    /// Whose it is, for when it moves.
    pub owner: u32,
    /// The word of the owner's cell that has made way for the spot.
    pub word: u32,
}

#[derive(Default)]
pub struct Details {
    shelves: Shelves,
    large: Vec<(Tag, Box<Detail>)>,
    pub shared: Shared,
    /// Kept for its allocation.
    scratch: Vec<u8>,
}

impl Details {
    pub fn put(&mut self, tag: Tag, detail: Box<Detail>) -> Spot {
        // A large payload is not copied only to find that it is large.
        if detail.payload_bytes() + detail.output_bytes() < MOST_SHELVED_BYTES {
            self.scratch.clear();
            self.scratch.extend(tag.to_bytes());
            packing::pack(&detail, &mut self.shared, &mut self.scratch);
            if self.scratch.len() <= MOST_SHELVED_BYTES {
                return self.shelves.put(&self.scratch);
            }
            self.shared.release(&detail);
        }
        self.large.push((tag, detail));
        Spot { shelf: LARGE, at: self.large.len() as u32 - 1 }
    }

    pub fn get(&self, spot: Spot) -> Cow<'_, Detail> {
        match self.packed(spot) {
            Some(bytes) => Cow::Owned(packing::unpack(bytes, &self.shared)),
            None => Cow::Borrowed(&self.large[spot.at as usize].1),
        }
    }

    /// Also returns the owner of the detail that has moved to its spot, if one has.
    pub fn take(&mut self, spot: Spot) -> (Box<Detail>, Option<u32>) {
        let (detail, has_moved) = match self.packed(spot) {
            Some(bytes) => {
                let detail = Box::new(packing::unpack(bytes, &self.shared));
                self.shared.release(&detail);
                (detail, self.shelves.remove(spot))
            }
            None => (self.large.swap_remove(spot.at as usize).1, (spot.at as usize) < self.large.len()),
        };
        (detail, has_moved.then(|| self.tag(spot).owner))
    }

    pub fn tag(&self, spot: Spot) -> Tag {
        match spot.shelf {
            LARGE => self.large[spot.at as usize].0,
            _ => Tag::before(self.shelves.get(spot)),
        }
    }

    pub fn set_tag(&mut self, spot: Spot, tag: Tag) {
        match spot.shelf {
            LARGE => self.large[spot.at as usize].0 = tag,
            _ => self.shelves.get_mut(spot)[..TAG_BYTES].copy_from_slice(&tag.to_bytes()),
        }
    }

    /// `None` for a large one.
    pub fn packed(&self, spot: Spot) -> Option<&[u8]> {
        (spot.shelf != LARGE).then(|| &self.shelves.get(spot)[TAG_BYTES..])
    }

    pub fn batch(&self, spot: Spot) -> Option<&str> {
        match self.packed(spot) {
            Some(bytes) => packing::batch(bytes, &self.shared),
            None => self.large[spot.at as usize].1.options.batch(),
        }
    }

    pub fn owners_with_history(&self) -> impl Iterator<Item = u32> {
        self.owners(packing::has_history, |detail| !detail.history.is_empty())
    }

    /// All that are a part of a flow, and some others.
    pub fn owners_with_options(&self) -> impl Iterator<Item = u32> {
        self.owners(packing::has_options, |detail| !detail.options.is_empty())
    }

    /// In no order.
    fn owners(
        &self,
        of_packed: fn(&[u8]) -> bool,
        of_large: fn(&Detail) -> bool,
    ) -> impl Iterator<Item = u32> {
        let packed = self.shelves.iter().filter(move |bytes| of_packed(&bytes[TAG_BYTES..]));
        let large = self.large.iter().filter(move |(_, detail)| of_large(detail));
        packed.map(Tag::before).chain(large.map(|(tag, _)| *tag)).map(|tag| tag.owner)
    }

    /// Those that any job has. Some may repeat.
    pub fn rhythms(&self) -> impl Iterator<Item = &Rhythm> {
        let large = self.large.iter().filter_map(|(_, detail)| Some(&detail.recurrence.as_ref()?.rhythm));
        self.shared.rhythms().chain(large)
    }
}

impl Tag {
    fn before(bytes: &[u8]) -> Self {
        let both = u64::from_ne_bytes(*bytes.first_chunk().expect("a tag comes first"));
        Self { owner: (both >> 32) as u32, word: both as u32 }
    }

    fn to_bytes(self) -> [u8; TAG_BYTES] {
        (u64::from(self.owner) << 32 | u64::from(self.word)).to_ne_bytes()
    }
}
