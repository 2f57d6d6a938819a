//! Finding every intact record among the bytes of a damaged logfile.

use std::ops::Range;

use super::{
    OpenError,
    format::{self, FRAME_HEAD_BYTES, HEADER_BYTES, Header, Salt},
};
use crate::application::{RECORD_HEAD_BYTES, Record, decode_record};

/// Without the header, any length might be a frame's. Larger ones are not tried, to keep the search short.
const TRIED_FRAME_BYTES: usize = 4 << 20;

#[derive(Default)]
pub struct Salvage<'a> {
    /// Bodies of intact frames, and single records from damaged ones, in order.
    pub kept: Vec<&'a [u8]>,
    pub lost: Vec<Loss>,
    /// Also where only a header or a frame's head was hit, which loses nothing.
    pub is_damaged: bool,
}

pub struct Loss {
    pub bytes: Range<usize>,
    /// What the bytes say, if they still read as one record. Some part of it is wrong.
    pub reads_as: Option<Record>,
}

pub fn salvage(file: &[u8]) -> Result<Salvage<'_>, OpenError> {
    let mut salvage = Salvage::default();
    let salt = match Header::parse(file) {
        Header::Ours(salt) => salt,
        Header::Newer(version) => return Err(OpenError::Newer(version)),
        header => {
            salvage.is_damaged = true;
            match find_salt(file) {
                Some(salt) => salt,
                // Cut off before its first frame, it has nothing to lose.
                None if header == Header::Damaged && file.len() < HEADER_BYTES + FRAME_HEAD_BYTES => {
                    return Ok(salvage);
                }
                None => return Err(OpenError::Unsalvageable),
            }
        }
    };

    let used_end = file.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1);
    // `next_frame` is where the last intact head says that another follows.
    let (mut at, mut next_frame) = (HEADER_BYTES, HEADER_BYTES);
    while at < used_end {
        let rest = &file[at..];
        let length = salt.frame_length(rest);
        let frame = length.and_then(|length| rest.get(..FRAME_HEAD_BYTES + length));
        let is_at_frame = at == next_frame;
        next_frame = length.map_or(next_frame, |length| at + FRAME_HEAD_BYTES + length);
        if let Some(frame) = frame.filter(|frame| salt.body_is_intact(frame)) {
            salvage.kept.push(&frame[FRAME_HEAD_BYTES..]);
            at += frame.len();
            continue;
        }
        salvage.is_damaged = true;
        if let Some(record) = salt.intact_record(rest) {
            salvage.kept.push(record);
            at += record.len();
        } else if length.is_some() || is_at_frame && starts_intact(salt, rest.get(FRAME_HEAD_BYTES..)) {
            at += FRAME_HEAD_BYTES;
        } else {
            match salvage.lost.last_mut().filter(|loss| loss.bytes.end == at) {
                Some(loss) => loss.bytes.end += 1,
                None => salvage.lost.push(Loss { bytes: at..at + 1, reads_as: None }),
            }
            at += 1;
        }
    }
    if next_frame > at.max(file.len()) && salvage.lost.last().is_none_or(|loss| loss.bytes.end < at) {
        // The file ends between two records of its last write.
        salvage.lost.push(Loss { bytes: at..next_frame, reads_as: None });
    }
    for loss in &mut salvage.lost {
        let body = file.get(loss.bytes.start + RECORD_HEAD_BYTES..loss.bytes.end);
        loss.reads_as = body.and_then(|body| decode_record(body).ok());
    }
    Ok(salvage)
}

impl Salvage<'_> {
    pub fn records(&self) -> usize {
        self.kept.iter().map(|body| format::records(body).count()).sum()
    }
}

/// Whether a frame, a record or the end of the file comes next.
fn starts_intact(salt: Salt, bytes: Option<&[u8]>) -> bool {
    bytes.is_some_and(|bytes| {
        bytes.is_empty() || salt.frame_length(bytes).is_some() || salt.intact_record(bytes).is_some()
    })
}

/// Any intact frame gives it away: one of its checksums can be solved for the salt, and the other confirms it.
fn find_salt(file: &[u8]) -> Option<Salt> {
    (HEADER_BYTES..file.len()).find_map(|at| {
        let salt = Salt::of_frame_head(file[at..].first_chunk()?);
        let length = salt.frame_length(&file[at..]).filter(|length| *length <= TRIED_FRAME_BYTES)?;
        let frame = file[at..].get(..FRAME_HEAD_BYTES + length)?;
        let is_plausible = format::records(&frame[FRAME_HEAD_BYTES..]).take(1).all(|record| record.is_ok());
        (is_plausible && salt.is_usable() && salt.body_is_intact(frame)).then_some(salt)
    })
}
